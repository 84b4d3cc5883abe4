package box

import (
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

func TestTheFileOfAModuleIsFollowedWhenThatIsLoadedAgain(t *testing.T) {
	f := procFile{path: filepath.Join(t.TempDir(), "ip_tables_names"), fd: -1}
	defer f.close()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	load := func(text string) { must(os.WriteFile(f.path, []byte(text), 0o600)) }
	// The descriptor of an unloaded module's file fails for good, as that of a folder does.
	unload := func() {
		must(os.Remove(f.path))
		dead, err := unix.Open(filepath.Dir(f.path), unix.O_RDONLY|unix.O_CLOEXEC, 0)
		must(err)
		must(unix.Close(f.fd))
		f.fd = dead
	}
	expect := func(want string) {
		t.Helper()
		changed := f.reread()
		if changed = f.reread() || changed; !changed || string(f.text) != want {
			t.Fatalf("changed is %t and the text %q, want %q", changed, f.text, want)
		}
	}
	load("nat\n")
	expect("nat\n")
	unload()
	load("filter\n")
	expect("filter\n")
	unload()
	expect("")
}
