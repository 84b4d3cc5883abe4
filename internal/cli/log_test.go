package cli

import (
	"encoding/json"
	"log/slog"
	"strings"
	"testing"
	"time"
)

func TestARepeatedLogLineIsHeldBackAndCounted(t *testing.T) {
	var out strings.Builder
	handler := (&logFlags{LogFormat: "text", LogLevel: "debug"}).logger(&out).With("bridge", "br0").Handler()
	start := time.Now()
	logAt := func(after time.Duration, level slog.Level, message string, times int) string {
		out.Reset()
		for range times {
			if err := handler.Handle(t.Context(), slog.NewRecord(start.Add(after), level, message, 0)); err != nil {
				t.Fatal(err)
			}
		}
		return out.String()
	}
	for _, step := range []struct {
		log   string
		lines int
		holds string
	}{
		{logAt(0, slog.LevelWarn, "noisy", logBurst+7), logBurst, "bridge=br0"},
		{logAt(0, slog.LevelWarn, "other", 1), 1, "other"},
		{logAt(0, slog.LevelDebug, "detail", 2*logBurst), 2 * logBurst, "detail"},
		{logAt(logInterval, slog.LevelWarn, "noisy", 3), 1, "suppressed=7"},
		{logAt(time.Hour, slog.LevelWarn, "noisy", 2*logBurst), logBurst, "suppressed=2"},
	} {
		if lines := strings.Count(step.log, "\n"); lines != step.lines || !strings.Contains(step.log, step.holds) {
			t.Errorf("got %d lines, want %d with %q", lines, step.lines, step.holds)
		}
	}
}

func TestJSONLogsKeepOutsideTextAndTheLevel(t *testing.T) {
	const port = "a\"\n\x1b"
	var out strings.Builder
	log := (&logFlags{LogFormat: "json", LogLevel: "warn"}).logger(&out)
	log.Info("too quiet")
	log.Warn("loud", "port", port)
	var line struct{ Msg, Port string }
	if err := json.Unmarshal([]byte(out.String()), &line); err != nil || line.Msg != "loud" || line.Port != port {
		t.Errorf("got %q, %v", out.String(), err)
	}
}
