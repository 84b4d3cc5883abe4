package report

import (
	"bytes"
	"errors"
	"math/bits"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/internal/doctor"
	"github.com/snoopd/snoopd/internal/names"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

var ip = netip.MustParseAddr

func commonBits(a, b netip.Addr) int {
	x, y := a.As16(), b.As16()
	for i := range x {
		if x[i] != y[i] {
			return 8*i + bits.LeadingZeros8(x[i]^y[i])
		}
	}
	return 128
}

func TestAddressesChangeButKeepTheirOrderPrefixesAndKind(t *testing.T) {
	kept := []netip.Addr{
		ip("0.0.0.0"), ip("223.255.255.254"), ip("224.0.0.251"), ip("239.255.0.7"), ip("239.255.255.250"), ip("224.0.23.12"),
		ip("::"), ip("fe80::ffff:ffff:ffff:ffff"), ip("ff02::fb"), ip("ff05::c"), ip("ff0e::181"), ip("ff18::8300:7"),
	}
	bases := []string{"10.0.0.0", "192.168.1.0", "169.254.0.0", "239.1.0.0", "232.1.0.0", "fe80::", "2001:db8::", "ff3e::8000:0", "ff02::1:ff00:0"}
	rapid.Check(t, func(t *rapid.T) {
		private := map[netip.Addr]bool{}
		for range rapid.IntRange(1, 40).Draw(t, "count") {
			b := ip(rapid.SampledFrom(bases).Draw(t, "base")).AsSlice()
			b[len(b)-1], b[len(b)-2] = rapid.ByteRange(1, 255).Draw(t, "low"), rapid.Byte().Draw(t, "high")
			address, _ := netip.AddrFromSlice(b)
			private[address] = true
		}
		all, a := slices.Clone(kept), newAddresses()
		for address := range private {
			all = append(all, address)
		}
		for _, address := range all {
			a.ip(address)
		}
		a.draw()
		for _, x := range all {
			got := a.ip(x)
			if private[got] || !private[x] && got != x {
				t.Fatalf("%v became %v", x, got)
			}
			if got.IsMulticast() != x.IsMulticast() || got.IsLinkLocalUnicast() != x.IsLinkLocalUnicast() || names.Group(got) != names.Group(x) {
				t.Fatalf("%v became %v, which is of another kind", x, got)
			}
			for _, y := range all {
				if other := a.ip(y); x.Is4() == y.Is4() && (x.Compare(y) != got.Compare(other) || commonBits(x, y) != commonBits(got, other)) {
					t.Fatalf("%v and %v became %v and %v", x, y, got, other)
				}
			}
		}
	})
}

func TestNamesAndAddressesAreFoundInProse(t *testing.T) {
	r := &Report{bridges: []*ports.Bridge{{Name: "br-lan", Ports: []ports.Port{
		{Name: "lan"}, {Name: "port1"}, {Name: "a\x1bb"}, {Name: "it's"}, {Name: "router"}, {Name: "x\xff"},
	}}}}
	r.findings.Findings = []doctor.Finding{{
		Check: "router", Summary: `br-lan.7, lan: plan lan2 port1 "a\x1bb" $'\x61\x1b\x62' 'it'\''s' ` + "x\ufffd",
		Meaning: "From 10.9.8.7. To [2001:db8::5], 2001:db8::5: (10.9.8.0/24) 52:54:00:aa:bb:cc, 224.0.0.251 at 1.5 s.",
	}}
	r.Anonymize()
	f := r.findings.Findings[0]
	if want := `bridge1.7, port2: plan lan2 port3 port4 $'port4' 'port5' port7`; f.Summary != want || f.Check != "router" {
		t.Errorf("got %q in %q, want %q", f.Summary, f.Check, want)
	}
	words := strings.FieldsFunc(f.Meaning, func(r rune) bool { return strings.ContainsRune(" [](),", r) })
	host, network := ip(strings.TrimSuffix(words[1], ".")), netip.MustParsePrefix(words[5])
	if !network.Contains(host) || network != network.Masked() || words[3]+":" != words[4] || !strings.HasSuffix(f.Meaning, "224.0.0.251 at 1.5 s.") {
		t.Errorf("the text has lost its sense: %s", f.Meaning)
	}
	for _, secret := range []string{"10.9.8.", "2001:db8::", "52:54:00:aa"} {
		if strings.Contains(f.Meaning, secret) {
			t.Errorf("%s is left in %s", secret, f.Meaning)
		}
	}
}

func TestAConfigurationStaysValidOrIsLeftOut(t *testing.T) {
	const uci = "# secret\nconfig bridge 'secret'\n option name 'secret*'\n list exclude 'secret9'\n" +
		"config port\n option name 'secret1'\n list deny '239.77.1.0/24'\n option router 'never'\n" +
		"config static\n option group '239.77.1.9'\n list ports 'secret2'\n"
	r := &Report{daemon: Daemon{Configuration: []byte(uci)}}
	r.Anonymize()
	text := string(r.daemon.Configuration)
	cfg, err := config.Parse("", r.daemon.Configuration)
	if err != nil || strings.Contains(text, "secret") || strings.Contains(text, "239.77.1.") {
		t.Fatalf("%v, %v:\n%s", err, r.gaps, text)
	}
	b := &cfg.Bridges[0]
	if deny, static := b.Policy("port1", 0).Deny, b.Policy("port2", 0).Static; len(deny) != 1 || len(static) != 1 || !deny[0].Contains(static[0].Group) {
		t.Errorf("the rules have changed:\n%s", text)
	}

	r = &Report{daemon: Daemon{Configuration: []byte("[[bridge]]\nsecret = 1")}}
	if r.Anonymize(); len(r.daemon.Configuration) > 0 || len(r.gaps) != 1 || strings.Contains(r.gaps[0], "secret") {
		t.Errorf("got %q and %q", r.daemon.Configuration, r.gaps)
	}
}

func TestFramesAreRebuiltWithNothingLeftBehind(t *testing.T) {
	mac, source, group := wire.MAC{0x52, 0x54, 0, 0xaa, 0xbb, 0xcc}, ip("10.9.8.7"), ip("239.77.1.9")
	r := &Report{}
	messages := []wire.Message{
		{Type: wire.Query, Group: group, Sources: []netip.Addr{source}, MaxResponse: time.Second, Label: 0x5d01, ECN: 1, NoRouterAlert: true},
		{Type: wire.Report, Records: []wire.Record{{Type: wire.ModeIsInclude, Group: group, Sources: []netip.Addr{source}}}},
		{Type: wire.Leave, Group: group, DestinationMAC: mac},
		{Type: wire.Hello, Holdtime: time.Minute},
		{Type: wire.Report, Version: wire.IGMPv2, Group: group},
	}
	for _, m := range messages {
		m.SourceMAC, m.Source = mac, source
		data, err := m.Append(nil)
		if err != nil {
			t.Fatal(err)
		}
		r.daemon.Frames = append(r.daemon.Frames, Frame{Port: "secret", Data: append(data, source.AsSlice()...)})
	}
	damaged := len(messages) - 1
	r.daemon.Frames[damaged].Data[40] ^= 1
	r.daemon.Frames = append(r.daemon.Frames, Frame{Data: wire.AppendNeighborProbe(nil, mac, mac, source)})
	r.Anonymize()

	if len(r.daemon.Frames) != len(messages) || len(r.gaps) != 1 {
		t.Fatalf("%d frames are left; gaps: %q", len(r.daemon.Frames), r.gaps)
	}
	for i, f := range r.daemon.Frames {
		var got wire.Message
		err, want := got.Parse(f.Data), messages[i]
		if i == damaged && !errors.Is(err, wire.ErrChecksum) || i != damaged && err != nil || got.Type != want.Type || got.Label != want.Label ||
			got.NoRouterAlert != want.NoRouterAlert || got.Holdtime != want.Holdtime || (got.DestinationMAC == got.SourceMAC) != (want.DestinationMAC == mac) {
			t.Errorf("frame %d: %v: %+v", i, err, got)
		}
	}
	groupMAC := wire.MulticastMAC(group)
	for _, secret := range [][]byte{mac[:], groupMAC[:], source.AsSlice(), group.AsSlice(), []byte("secret")} {
		if bytes.Contains(capture(r.daemon.Frames), secret) {
			t.Errorf("%x is left", secret)
		}
	}
}
