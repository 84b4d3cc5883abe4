package logqueue

import (
	"log/slog"
	"strings"
	"testing"
)

func TestARepeatedMessageIsLimitedAndTheNextLineCountsTheRest(t *testing.T) {
	var out strings.Builder
	log := Limit(slog.New(slog.NewTextHandler(&out, &slog.HandlerOptions{Level: slog.LevelDebug})))
	for range burst + 5 {
		log.Warn("noisy")
		log.Debug("detail")
	}
	log.Warn("rare")
	for message, want := range map[string]int{"noisy": burst, "detail": burst + 5, "rare": 1} {
		if got := strings.Count(out.String(), "msg="+message); got != want {
			t.Errorf("%q was logged %d times, not %d", message, got, want)
		}
	}

	out.Reset()
	w := log.Handler().(limiter).tallies.byMessage["noisy"]
	w.began = w.began.Add(-window)
	log.Warn("noisy")
	log.Warn("noisy")
	if lines := strings.Split(out.String(), "\n"); len(lines) != 3 ||
		!strings.HasSuffix(lines[0], "msg=noisy suppressed=5") || !strings.HasSuffix(lines[1], "msg=noisy") {
		t.Errorf("after the pause the log says:\n%s", out.String())
	}
}
