package cli

import (
	"context"
	"io"
	"log/slog"
	"sync"
	"time"
)

type logFlags struct {
	LogFormat string `enum:"text,json" default:"text" placeholder:"FORMAT" help:"Log as text (the default) or json, on standard error."`
	LogLevel  string `enum:"debug,info,warn,error" default:"info" placeholder:"LEVEL" help:"The least that is logged: debug, info (the default), warn or error."`
}

func (f *logFlags) logger(w io.Writer) *slog.Logger {
	level := map[string]slog.Level{
		"debug": slog.LevelDebug, "info": slog.LevelInfo, "warn": slog.LevelWarn, "error": slog.LevelError,
	}[f.LogLevel]
	options := &slog.HandlerOptions{Level: level}
	var handler slog.Handler = slog.NewTextHandler(w, options)
	if f.LogFormat == "json" {
		handler = slog.NewJSONHandler(w, options)
	}
	return slog.New(limitedHandler{handler, &logLimiter{budgets: map[string]*logBudget{}}})
}

// Each message may be logged logBurst times at once, and then once a logInterval.
const (
	logBurst    = 50
	logInterval = 5 * time.Second
	// maxLogBudgets bounds memory, should messages ever be made from outside text.
	maxLogBudgets = 1024
)

// limitedHandler keeps a fault that repeats from filling a router's small log.
// The next line that passes says how many were held back. Debug lines all pass.
type limitedHandler struct {
	slog.Handler
	limiter *logLimiter
}

func (h limitedHandler) Handle(ctx context.Context, r slog.Record) error {
	if r.Level > slog.LevelDebug {
		suppressed, ok := h.limiter.admit(r.Message, r.Time)
		if !ok {
			return nil
		}
		if suppressed > 0 {
			r = r.Clone()
			r.AddAttrs(slog.Uint64("suppressed", suppressed))
		}
	}
	return h.Handler.Handle(ctx, r)
}

func (h limitedHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return limitedHandler{h.Handler.WithAttrs(attrs), h.limiter}
}

func (h limitedHandler) WithGroup(name string) slog.Handler {
	return limitedHandler{h.Handler.WithGroup(name), h.limiter}
}

type logLimiter struct {
	mu      sync.Mutex
	budgets map[string]*logBudget
}

type logBudget struct {
	full       time.Time // when the whole burst is available again
	suppressed uint64
}

func (l *logLimiter) admit(message string, now time.Time) (suppressed uint64, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	b := l.budgets[message]
	if b == nil {
		if len(l.budgets) >= maxLogBudgets {
			clear(l.budgets)
		}
		b = &logBudget{}
		l.budgets[message] = b
	}
	if b.full.Before(now) {
		b.full = now
	}
	if b.full.Sub(now) > (logBurst-1)*logInterval {
		b.suppressed++
		return 0, false
	}
	b.full = b.full.Add(logInterval)
	suppressed, b.suppressed = b.suppressed, 0
	return suppressed, true
}
