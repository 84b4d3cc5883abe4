package undo

import (
	"io"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/snoopd/snoopd/pkg/mdb"
)

// A killed snoopd may be followed by a newer one, so the files in this folder
// must always open. A new format gets a new folder.
const version1 = Dir("testdata/version1")

func contents(tb testing.TB, files Files, name string) string {
	tb.Helper()
	data, err := ReadFile(files, name)
	if err != nil {
		tb.Fatal(err)
	}
	return string(data)
}

func TestAVersion1StateFileOpens(t *testing.T) {
	got, err := ReadState(version1, "br0")
	if err != nil {
		t.Fatal(err)
	}
	want := &State{
		Version: 1, Namespace: 4026531840, Index: 4, Programs: []uint32{71, 72, 73, 74},
		Settings: Settings{Querier: true, HashMax: 512, MembershipIntervalMS: 260000, QuerierIntervalMS: 255000},
		VLANs:    map[uint16]Settings{10: {Snooping: true, MembershipIntervalMS: 300000, QuerierIntervalMS: 255000}},
		RouterModes: []RouterMode{
			{Port: 5, VLAN: 10, Base: mdb.RouterAuto, RouterIPv4: true},
			{Port: 6, VLAN: 1, Base: mdb.RouterTemporary, RouterIPv6: true},
			{Port: 6, VLAN: 10, Base: mdb.RouterDisabled},
		},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got\n%+v\nwant\n%+v", got, want)
	}
}

func TestADamagedStateIsRefused(t *testing.T) {
	whole := contents(t, version1, StateFile("br0"))
	for length := range len(strings.TrimSpace(whole)) {
		if _, err := parseState([]byte(whole[:length])); err == nil {
			t.Errorf("accepted the first %d bytes", length)
		}
	}
	for _, c := range []struct{ from, to, says string }{
		{`"version":1`, `"version":2`, "version 2"},
		{`"version":1,`, ``, "version 0"},
		{`"index":4`, `"index":0`, "no bridge can have"},
		{`"index":4`, `"index":"4"`, "index"},
		{`"settings"`, `"other"`, "no bridge can have"},
		{`260000`, `-1`, "no bridge can have"},
		{`260000`, `9223372036854775807`, "no bridge can have"},
		{`300000`, `-1`, "no bridge can have"},
		{`"base":3`, `"base":4`, "no bridge can have"},
	} {
		if _, err := parseState([]byte(strings.Replace(whole, c.from, c.to, 1))); err == nil || !strings.Contains(err.Error(), c.says) {
			t.Errorf("with %s for %s: got %v, want an error that says %q", c.to, c.from, err, c.says)
		}
	}
}

func TestSavedSettingsPutBackOnlyWhatSnoopdChanges(t *testing.T) {
	original := mdb.Settings{Querier: true, HashMax: 512, MembershipInterval: 260 * time.Second, QuerierInterval: time.Second, IGMPVersion: 2}
	current := mdb.Settings{Snooping: true, VLANSnooping: true, HashMax: 1 << 18, MembershipInterval: time.Hour, QuerierInterval: time.Minute, IGMPVersion: 3}
	want := original
	want.IGMPVersion = 3
	if got := Save(original).Over(current); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestAFileIsReplacedWholeOrNotAtAll(t *testing.T) {
	dir, name := Dir(t.TempDir()), StateFile("br0")
	path := dir.path(name)
	if err := dir.Replace(name, []byte("first")); err != nil {
		t.Fatal(err)
	}
	reader, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer reader.Close()
	if err := dir.Replace(name, []byte("second")); err != nil {
		t.Fatal(err)
	}
	if seen, err := io.ReadAll(reader); string(seen) != "first" {
		t.Errorf("the file was changed in place, to %q (%v)", seen, err)
	}
	if err := os.Mkdir(path+".new", 0o700); err != nil {
		t.Fatal(err)
	}
	if err := dir.Replace(name, []byte("third")); err == nil || contents(t, dir, name) != "second" {
		t.Errorf("a failed write returned %v and left %q", err, contents(t, dir, name))
	}
}

func FuzzState(f *testing.F) {
	f.Add([]byte(contents(f, version1, StateFile("br0"))))
	f.Add([]byte(`{"version":1,"index":1,"settings":{"hash_max":1},"marks":[{"port":9},{"port":2,"vlan":1},{"port":2}]}`))
	dir := Dir(f.TempDir())
	f.Fuzz(func(t *testing.T, data []byte) {
		s, err := parseState(data)
		if err != nil {
			return
		}
		if back := Save(s.Settings.Over(mdb.Settings{})); back != s.Settings {
			t.Errorf("%+v would be restored as %+v", s.Settings, back)
		}
		if err := s.Write(dir, "br0"); err != nil {
			t.Fatal(err)
		}
		if again, err := ReadState(dir, "br0"); err != nil || again.Settings != s.Settings || len(again.RouterModes) != len(s.RouterModes) || len(again.VLANs) != len(s.VLANs) {
			t.Errorf("wrote %+v and read %+v (%v)", s, again, err)
		}
	})
}
