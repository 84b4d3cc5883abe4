package cli

import (
	"encoding/json"
	"strings"
	"testing"
)

func TestJSONLogsKeepOutsideTextAndTheLevel(t *testing.T) {
	const port = "a\"\n\x1b"
	var out strings.Builder
	log := (&logOptions{format: "json", level: "warn"}).logger(&out)
	log.Info("too quiet")
	log.Warn("loud", "port", port)
	var line struct{ Msg, Port string }
	if err := json.Unmarshal([]byte(out.String()), &line); err != nil || line.Msg != "loud" || line.Port != port {
		t.Errorf("got %q, %v", out.String(), err)
	}
}
