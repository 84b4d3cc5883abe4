package cli

import (
	"io"
	"log/slog"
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
