package ports

// ShrinkBuffer makes a few notifications enough for an overrun.
func (w *Watcher) ShrinkBuffer() error { return w.notifications.SetReadBuffer(16 << 10) }
