package cli

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// asSnoopd makes the test binary stand in for snoopd.
const asSnoopd = "SNOOPD_TEST_AS_MAIN"

func TestMain(m *testing.M) {
	if os.Getenv(asSnoopd) != "" {
		os.Exit(Main(os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
	}
	os.Exit(m.Run())
}

type outcome struct {
	code           int
	stdout, stderr string
}

func snoopd(args ...string) outcome {
	var stdout, stderr strings.Builder
	code := Main(args, strings.NewReader(""), &stdout, &stderr)
	return outcome{code, stdout.String(), stderr.String()}
}

func (o outcome) succeeds(t *testing.T, want string) {
	t.Helper()
	if o.code != 0 || o.stderr != "" || !strings.Contains(o.stdout, want) {
		t.Errorf("got %+v, want success with %q", o, want)
	}
}

func (o outcome) fails(t *testing.T, code int, want string) {
	t.Helper()
	if o.code != code || o.stdout != "" || strings.Count(o.stderr, "\n") != 1 || !strings.Contains(o.stderr, want) {
		t.Errorf("got %+v, want exit code %d and one line with %q", o, code, want)
	}
}

func writeFile(t *testing.T, path, text string) string {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func parses(args []string) error {
	c, words, err := rootCommand(&env{}).find(args)
	if err != nil {
		return err
	}
	return c.accept(words)
}

func TestEveryHelpFitsAndHasAnExampleThatParses(t *testing.T) {
	for _, c := range rootCommand(&env{}).all() {
		path := strings.Fields(c.path())[1:]
		help := snoopd(append(path, "--help")...)
		help.succeeds(t, "Usage: snoopd")
		examples := 0
		for line := range strings.SplitSeq(help.stdout, "\n") {
			if len(line) > 80 {
				t.Errorf("%v: too wide: %q", path, line)
			}
			example, ok := strings.CutPrefix(strings.Replace(line, "sudo ", "", 1), "    snoopd ")
			if !ok {
				continue
			}
			examples++
			if end := strings.IndexAny(example, "&|<>#"); end >= 0 {
				example = example[:end]
			}
			if err := parses(strings.Fields(example)); err != nil {
				t.Errorf("example %q: %v", example, err)
			}
		}
		if examples == 0 {
			t.Errorf("%v has no example", path)
		}
	}
	snoopd().succeeds(t, "Commands:")
	snoopd("help", "show", "mdb").succeeds(t, "Usage: snoopd show mdb")
}

func TestAMistypedCommandLineGetsOneLine(t *testing.T) {
	for line, want := range map[string]string{
		"shwo":                      `did you mean "show"`,
		"mdb":                       `did you mean "show mdb"`,
		"show rooters":              `did you mean "routers"`,
		"frobnicate":                `unknown command "frobnicate" (see`,
		"show mdb --jsno":           `did you mean "--json"`,
		"show mdb -x":               "unknown flag -x",
		"show mdb --json=perhaps":   "--json",
		"reload now":                `unexpected argument "now" (see "snoopd reload --help")`,
		"show":                      `"snoopd show --help"`,
		"show mdb --group 10.0.0.1": "not a multicast address",
		"show mdb --vlan 4095":      "from 1 to 4094",
		"run br0 --config x":        "not both",
		"run br0 --log-level loud":  "--log-level",
		"\x1b[2J":                   `\x1b[2J`,
	} {
		snoopd(append(strings.Fields(line), "--run-dir", t.TempDir())...).fails(t, exitUsage, want)
	}
}

func TestClientsSayWhereTheyLookedForTheDaemon(t *testing.T) {
	dir := t.TempDir()
	for _, line := range []string{"show mdb --json", "reload", "clear"} {
		snoopd(append(strings.Fields(line), "--run-dir", dir)...).fails(t, exitFailure, "snoopd is not running: nothing answers on "+dir)
	}
}

func TestFlagsGoAnywhereAndBeatTheEnvironment(t *testing.T) {
	fromEnvironment, dir := t.TempDir(), t.TempDir()
	t.Setenv(runDirVariable, fromEnvironment)
	snoopd("show", "mdb").fails(t, exitFailure, fromEnvironment)
	snoopd("--run-dir", dir, "show", "mdb").fails(t, exitFailure, dir)
	snoopd("show", "--json", "--run-dir="+dir, "mdb", "--vlan", "0").fails(t, exitFailure, dir)
	snoopd("--json", "show", "--run-dir", dir, "mdb").fails(t, exitFailure, dir)
	snoopd("show", "mdb", "--run-dir").fails(t, exitUsage, "--run-dir needs a value")
	t.Chdir(dir)
	snoopd("check", "--", "--odd").fails(t, exitFailure, "--odd: no such file")
}

func TestCheckJudgesAFile(t *testing.T) {
	file := filepath.Join(t.TempDir(), "snoopd")
	snoopd("check", file).fails(t, exitFailure, file+": no such file")
	snoopd("check", writeFile(t, file, "config bridge\n\toption name br-lan\n")).succeeds(t, "is valid. It configures br-lan.")
	snoopd("check", writeFile(t, file, "[[bridge]]\nnaame = 'br0'\n")).fails(t, exitFailure, file+`:2: unknown key "naame"`)
}

func TestVersionPrefersWhatTheLinkerSet(t *testing.T) {
	snoopd("version").succeeds(t, "(commit ")
	version, commit = "1.2.3", "abcdef0"
	defer func() { version, commit = "", "" }()
	snoopd("version").succeeds(t, "snoopd 1.2.3 (commit abcdef0,")
	snoopd("--version").succeeds(t, "snoopd 1.2.3 (commit abcdef0,")
}
