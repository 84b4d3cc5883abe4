package config

import "slices"

// Trial is how far the flag --observe overrides a file.
type Trial uint8

// The trials.
const (
	NoTrial Trial = iota
	// ObserveByDefault observes every bridge for which the file does not say mode = "snoop".
	ObserveByDefault
	ObserveAll
)

// With returns a copy that is on trial.
func (c *Config) With(trial Trial) *Config {
	next := *c
	next.trial, next.Bridges = trial, slices.Clone(c.Bridges)
	for i := range next.Bridges {
		trial.apply(&next.Bridges[i])
	}
	return &next
}

func (t Trial) apply(b *Bridge) {
	b.Observe = b.Observe || t == ObserveAll || t == ObserveByDefault && b.written[0]["mode"] == ""
}

// OnlyObserves reports whether there are entries, and none would have a bridge changed.
func (c *Config) OnlyObserves() bool {
	return len(c.Bridges) > 0 && !slices.ContainsFunc(c.Bridges, func(b Bridge) bool { return !b.Observe })
}
