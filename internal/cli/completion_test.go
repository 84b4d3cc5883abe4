package cli

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/snoopd/snoopd/internal/lab/labtest"
)

func firstColumn(output string) string {
	var words []string
	for line := range strings.Lines(output) {
		word, _, _ := strings.Cut(strings.TrimSpace(line), "\t")
		words = append(words, word)
	}
	return strings.Join(words, " ")
}

func TestCompletionOffersWhatMayComeNext(t *testing.T) {
	for line, want := range map[string]string{
		"sh":                      "show",
		"_":                       "",
		"nonsense ":               "",
		"--run-dir show show r":   "routers",
		"show --json q":           "queriers",
		"show mdb --v":            "--vlan",
		"show mdb ":               "",
		"show mdb --vlan ":        "",
		"run --log-format ":       "text json",
		"run br0 --log-level=d":   "debug",
		"run -c ":                 fileNames,
		"check ":                  fileNames,
		"check snoopd.toml ":      "",
		"completion --run-dir a ": "bash zsh fish",
	} {
		got := snoopd(append([]string{"__complete", "--"}, strings.Split(line, " ")...)...)
		if got.code != 0 || firstColumn(got.stdout) != want {
			t.Errorf("%q: got %+v, want %q", line, got, want)
		}
	}
	snoopd("completion").fails(t, exitUsage, "SHELL is missing")
	snoopd("completion", "csh").fails(t, exitUsage, "bash, zsh, fish")
}

// Each driver types $LINE and a tab into its shell, and prints the outcome.
var shellDrivers = map[string]string{
	"bash": `source <(snoopd completion bash)
		compopt() { COMPREPLY=(*.toml); } # the real one works only under readline
		read -ra COMP_WORDS <<<"${LINE/=/ = }"
		COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
		_snoopd
		echo "${COMPREPLY[@]}"`,
	"zsh": `zmodload zsh/zpty
		zpty shell zsh -f -i
		zpty -w shell 'autoload compinit; compinit -u -D; source <(snoopd completion zsh); finish() { print -r -- $BUFFER >typed; exit }; zle -N finish; bindkey "^B" finish; echo rea""dy'
		zpty -r shell output '*ready*'
		zpty -w -n shell "$LINE"$'\t\C-b'
		zpty -r shell >/dev/null
		cat typed`,
	"fish": `snoopd completion fish | source; complete -C "$LINE"`,
}

func TestEachShellCompletesWithItsScript(t *testing.T) {
	if os.Getenv("SNOOPD_TEST_SLOWDOWN") != "" {
		t.Skip("shells start too slowly under emulation, and are the same on every kernel")
	}
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	for shell, driver := range shellDrivers {
		t.Run(shell, func(t *testing.T) {
			t.Parallel()
			program, b, dir := labtest.Program(t, shell), newBox(t), t.TempDir()
			b.Host("lan1")
			b.Host("w$(id)")
			writeFile(t, filepath.Join(dir, "home.toml"), "")
			if err := os.Symlink(self, filepath.Join(dir, "snoopd")); err != nil {
				t.Fatal(err)
			}
			for line, want := range map[string]string{
				"snoopd show rou":          "routers",
				"snoopd run b":             "br0",
				"snoopd show mdb --po":     "--port",
				"snoopd show mdb --port=l": "lan1",
				"snoopd show mdb --port w": "w$(id)",
				"snoopd run --config=ho":   "home.toml",
			} {
				cmd := exec.Command(program, "-c", driver)
				cmd.Dir = dir
				cmd.Env = []string{asSnoopd + "=1", "LINE=" + line, "HOME=" + t.TempDir(), "PATH=" + dir + ":" + os.Getenv("PATH"), "TERM=dumb", "GORACE=atexit_sleep_ms=0"}
				typing := b.Start(cmd)
				code := typing.Wait()
				if got := strings.ReplaceAll(firstColumn(typing.Output()), `\`, ""); code != 0 || !strings.HasSuffix(got, want) {
					t.Errorf("%q: exit code %d and %q, want %q", line, code, typing.Output(), want)
				}
			}
		})
	}
}
