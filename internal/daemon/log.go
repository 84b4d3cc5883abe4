package daemon

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

// Each message may be logged logBurst times in logWindow.
const (
	logBurst  = 10
	logWindow = time.Minute
)

// limitedLog keeps a noisy port from filling a router's log. The first line
// after a pause says how many were left out. Debug lines are not limited.
type limitedLog struct {
	log *slog.Logger

	mutex   sync.Mutex
	windows map[string]*window
}

type window struct {
	began              time.Time
	logged, suppressed int
}

func newLimitedLog(log *slog.Logger) *limitedLog {
	return &limitedLog{log: log, windows: map[string]*window{}}
}

// admits reports whether a line may be written. Messages are constants, which bounds the map.
func (l *limitedLog) admits(level slog.Level, message string) bool {
	if enabled := l.log.Enabled(context.Background(), level); !enabled || level == slog.LevelDebug {
		return enabled
	}
	l.mutex.Lock()
	defer l.mutex.Unlock()
	w := l.windows[message]
	if w == nil {
		w = &window{}
		l.windows[message] = w
	}
	if time.Since(w.began) >= logWindow {
		w.began, w.logged = time.Now(), 0
	}
	if w.logged == logBurst {
		w.suppressed++
		return false
	}
	w.logged++
	return true
}

func (l *limitedLog) write(level slog.Level, message string, attributes []slog.Attr) {
	l.mutex.Lock()
	if w := l.windows[message]; w != nil && w.suppressed > 0 {
		attributes = append(attributes, slog.Int("suppressed", w.suppressed))
		w.suppressed = 0
	}
	l.mutex.Unlock()
	l.log.LogAttrs(context.Background(), level, message, attributes...)
}

func (l *limitedLog) print(level slog.Level, message string, pairs []any) {
	if l.admits(level, message) {
		l.write(level, message, slog.Group("", pairs...).Value.Group())
	}
}

// These take their arguments as slog's functions do.

func (l *limitedLog) Debug(message string, pairs ...any) { l.print(slog.LevelDebug, message, pairs) }
func (l *limitedLog) Info(message string, pairs ...any)  { l.print(slog.LevelInfo, message, pairs) }
func (l *limitedLog) Warn(message string, pairs ...any)  { l.print(slog.LevelWarn, message, pairs) }
func (l *limitedLog) Error(message string, pairs ...any) { l.print(slog.LevelError, message, pairs) }
