package cli

import (
	"io"
	"log/slog"

	"github.com/snoopd/snoopd/internal/logqueue"
)

// logOptions mean text, from info up, where they are empty.
type logOptions struct{ format, level string }

func (o *logOptions) flags() []flag {
	formats, levels := []string{"text", "json"}, []string{"debug", "info", "warn", "error"}
	return []flag{
		{
			name: "log-format", value: "FORMAT", set: choice(&o.format, formats), offer: oneOf(formats),
			help: "Log as text (the default) or json, on standard error.",
		},
		{
			name: "log-level", value: "LEVEL", set: choice(&o.level, levels), offer: oneOf(levels),
			help: "The least that is logged: debug, info (the default), warn or error.",
		},
	}
}

// queue stands between the daemon and a standard error that may block.
func (o *logOptions) queue(stderr io.Writer) *logqueue.Queue {
	direct := (&logOptions{format: o.format}).logger(stderr) // a gap is told at any level
	return logqueue.New(stderr, func(lines uint64) {
		direct.Warn("log lines were dropped, because standard error was not read in time", "lines", lines)
	})
}

func (o *logOptions) logger(w io.Writer) *slog.Logger {
	options := &slog.HandlerOptions{Level: slog.LevelInfo}
	switch o.level {
	case "debug":
		options.Level = slog.LevelDebug
	case "warn":
		options.Level = slog.LevelWarn
	case "error":
		options.Level = slog.LevelError
	}
	if o.format == "json" {
		return slog.New(slog.NewJSONHandler(w, options))
	}
	return slog.New(slog.NewTextHandler(w, options))
}
