package cli

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/snoopd/snoopd/internal/lab/labtest"
)

// typeset returns a page as man shows it, with each run of blanks made one.
func typeset(t *testing.T, page string) string {
	var warnings strings.Builder
	man := exec.Command(labtest.Program(t, "man"), "--warnings=w", "-l", "-")
	man.Env = append(os.Environ(), "LC_ALL=C.UTF-8", "MANWIDTH=80")
	man.Stdin, man.Stderr = strings.NewReader(page), &warnings
	shown, err := man.Output()
	if err != nil || warnings.Len() > 0 {
		t.Fatalf("man: %v\n%s", err, &warnings)
	}
	return strings.Join(strings.Fields(string(shown)), " ")
}

func TestTheManualSaysAllThatHelpSays(t *testing.T) {
	shown := typeset(t, snoopd("manual").stdout)
	for _, c := range rootCommand(&env{}).all() {
		wanted := append(append(c.paragraphs(), c.examples...), c.path()+" "+c.synopsis())
		for _, d := range append(flagDefinitions(c.flags), c.argumentDefinitions()...) {
			wanted = append(wanted, d.term+" "+d.meaning)
		}
		for _, text := range wanted {
			if !strings.Contains(shown, strings.Join(strings.Fields(text), " ")) {
				t.Errorf("the manual lacks %q", text)
			}
		}
	}
}

func TestTheManualShowsRoffsOwnCharactersAsText(t *testing.T) {
	const odd = `.SH \fB 'a' "b" ~/^x --y 5 µs`
	root := &command{name: "snoopd", summary: "Summary.", help: odd, examples: []string{"'quoted'"}}
	if shown := typeset(t, manualPage(root)); !strings.Contains(shown, odd+" 'quoted'") {
		t.Errorf("got %s", shown)
	}
}
