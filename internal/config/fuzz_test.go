package config

import (
	"errors"
	"strings"
	"testing"
	"unicode"
)

func FuzzTOML(f *testing.F) {
	f.Add([]byte(read(f, "testdata/full.toml")))
	f.Add([]byte(`bridge = [{name = "b", mrd.advertise = 'off', port = [{name = "[a-", vlan = 0x10}]}]`))
	f.Add([]byte(`bridge = [{name = "*", exclude = "a?", vlan = [{id = 1}]}, {name = "b*", vlan = [{id = 1, mrd.advertise = 'off'}]}]`))
	f.Add([]byte("\xff\xfe[\x00"))
	f.Fuzz(checkOutcome)
}

func FuzzUCI(f *testing.F) {
	f.Add(read(f, "testdata/full.uci"))
	f.Add("config bridge a; option name 'b'\\''\"' # c\nconfig mrd; option vlan 1; option enabled 1\\")
	f.Fuzz(func(t *testing.T, text string) { checkOutcome(t, []byte("package snoopd\n"+text)) })
}

// checkOutcome wants a usable configuration, or one printable line that names the file.
func checkOutcome(t *testing.T, data []byte) {
	c, err := Parse("f", data)
	if err != nil {
		located, ok := errors.AsType[*Error](err)
		if !ok || located.File != "f" || strings.ContainsFunc(err.Error(), unicode.IsControl) {
			t.Fatalf("bad error %q", err)
		}
		return
	}
	if b, err := c.Bridge("br0"); (b != nil || err != nil) != c.Serves("br0") {
		t.Fatalf("br0 has %v and the error %v", b, err)
	}
	for _, b := range c.Bridges {
		for _, vlan := range []uint16{0, 10} {
			timers := b.Engine.For(vlan).Timers
			if b.Name == "" || timers.Robustness < 1 || timers.QueryResponseInterval >= timers.QueryInterval {
				t.Fatalf("accepted %+v", b)
			}
			for _, static := range b.Policy("lan2", vlan).Static {
				if !static.Group.IsMulticast() {
					t.Fatalf("accepted the group %v", static.Group)
				}
			}
		}
	}
}
