package logqueue

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

// Each message may be logged burst times in a window.
const (
	burst  = 10
	window = time.Minute
)

// Limit keeps a noisy port from filling a router's log. The first line after a
// pause says how many were left out. Debug lines are not limited. Messages must
// be constants, which bounds the memory.
func Limit(log *slog.Logger) *slog.Logger {
	return slog.New(limiter{log.Handler(), &tallies{byMessage: map[string]*tally{}}})
}

type limiter struct {
	slog.Handler
	tallies *tallies
}

type tallies struct {
	sync.Mutex
	byMessage map[string]*tally
}

type tally struct {
	began              time.Time
	logged, suppressed int
}

func (l limiter) WithAttrs(attrs []slog.Attr) slog.Handler {
	return limiter{l.Handler.WithAttrs(attrs), l.tallies}
}

func (l limiter) Handle(ctx context.Context, record slog.Record) error {
	if record.Level > slog.LevelDebug {
		admitted, suppressed := l.tallies.count(&record)
		if !admitted {
			return nil
		}
		if suppressed > 0 {
			record.AddAttrs(slog.Int("suppressed", suppressed))
		}
	}
	return l.Handler.Handle(ctx, record)
}

func (all *tallies) count(record *slog.Record) (admitted bool, suppressed int) {
	all.Lock()
	defer all.Unlock()
	t := all.byMessage[record.Message]
	if t == nil {
		t = &tally{}
		all.byMessage[record.Message] = t
	}
	if record.Time.Sub(t.began) >= window {
		t.began, t.logged = record.Time, 0
	}
	if t.logged == burst {
		t.suppressed++
		return false, 0
	}
	suppressed = t.suppressed
	t.logged, t.suppressed = t.logged+1, 0
	return true, suppressed
}
