package config

import (
	"strings"
	"testing"
)

func TestTheModeComesFromTheFileAndTheTrial(t *testing.T) {
	for _, text := range []string{
		"[[bridge]]\nname = 'br*'\n[[bridge]]\nname = 'br1'\nmode = 'snoop'\n[[bridge]]\nname = 'br2'\nmode = 'Observe'\n",
		"config bridge\n option name 'br*'\nconfig bridge\n option name br1\n option mode snoop\nconfig bridge\n option name br2\n option mode observe\n",
	} {
		file, err := Parse("file", []byte(text))
		if err != nil {
			t.Fatal(err)
		}
		for trial, want := range map[Trial]string{NoTrial: "br2", ObserveByDefault: "br0 br2", ObserveAll: "br0 br1 br2"} {
			c := file.With(trial)
			var observed []string
			for _, name := range []string{"br0", "br1", "br2"} {
				if b, err := c.Bridge(name); err != nil {
					t.Fatal(err)
				} else if b.Observe {
					observed = append(observed, name)
				}
			}
			if got := strings.Join(observed, " "); got != want || c.OnlyObserves() != (trial == ObserveAll) {
				t.Errorf("trial %d observes %q (all: %v), want %q", trial, got, c.OnlyObserves(), want)
			}
		}
	}
	if _, err := Parse("file", []byte("[[bridge]]\nname = 'br0'\nmode = 'watch'\n")); err == nil || !strings.Contains(err.Error(), "observe") {
		t.Errorf("a wrong mode gives %v", err)
	}
}
