package config

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/snoopd/snoopd/pkg/mrd"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

const header = "[[bridge]]\nname = \"br0\"\n"

func read(tb testing.TB, path string) string {
	data, err := os.ReadFile(path)
	if err != nil {
		tb.Fatal(err)
	}
	return string(data)
}

func mustParse(t *testing.T, text string) *Config {
	t.Helper()
	c, err := Parse("f", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

// same compares what configurations mean, and not how they were spelt.
func same[T any](t *testing.T, want, got T) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmpopts.EquateComparable(netip.Addr{}, netip.Prefix{}), cmpopts.EquateEmpty(),
		cmp.AllowUnexported(Bridge{}, portRule{}, staticRule{}), cmpopts.IgnoreFields(Bridge{}, "written"), cmpopts.IgnoreUnexported(Config{})); diff != "" {
		t.Errorf("(-want +got)\n%s", diff)
	}
}

func prefixes(texts ...string) (ps []netip.Prefix) {
	for _, text := range texts {
		ps = append(ps, netip.MustParsePrefix(text))
	}
	return ps
}

func addresses(texts ...string) (as []netip.Addr) {
	for _, text := range texts {
		as = append(as, netip.MustParseAddr(text))
	}
	return as
}

func TestEveryKeySetsItsField(t *testing.T) {
	settings := snoop.Settings{
		Querier: snoop.QuerierAlways, QuerierIPv4: netip.MustParseAddr("192.0.2.1"), QuerierIPv6: netip.MustParseAddr("fe80::1"),
		IGMPVersion: wire.IGMPv2, MLDVersion: wire.MLDv1,
		Reports: snoop.ReportsProxy, FloodUnregistered: true, SSM: prefixes("232.1.0.0/16", "ff3e::/32"), MaxVLANGroups: 900,
		RejoinInterval: 45 * time.Second, LeaveDelay: 1500 * time.Millisecond,
		IgnoreIGMPv1: true, RequireRouterAlert: true, RequireLocalSource: true, LocalNetworks: prefixes("192.0.2.0/24"),
		Timers: snoop.Timers{
			Robustness: 3, QueryInterval: time.Minute, QueryResponseInterval: 2500 * time.Millisecond,
			StartupQueryInterval: 5 * time.Second, StartupQueryCount: 4,
			LastMemberQueryInterval: 500 * time.Millisecond, LastMemberQueryCount: 5, UnsolicitedReportInterval: 3 * time.Second,
		},
		MRD: mrd.Config{
			AdvertisementInterval: 4 * time.Second, AdvertisementJitter: time.Second,
			MaxInitialAdvertisementInterval: 3 * time.Second, MaxInitialAdvertisements: 6,
			NeighborDeadInterval: 30 * time.Second, MaxMessageRate: 7, FastTermination: true,
		},
		Advertise: snoop.AdvertiseAlways,
	}
	inVLAN := settings
	inVLAN.Querier, inVLAN.MaxVLANGroups, inVLAN.Advertise = snoop.QuerierOff, 8, snoop.AdvertiseOff

	for _, file := range []string{"testdata/full.toml", "testdata/full.uci"} {
		t.Run(file, func(t *testing.T) {
			c, err := Load(file)
			if err != nil {
				t.Fatal(err)
			}
			b := resolve(t, c, "br-lan")
			same(t, snoop.Config{Settings: settings, VLANs: map[uint16]snoop.Settings{10: inVLAN}, MaxGroups: 200000, SafetyLimit: Defaults().SafetyLimit}, b.Engine)
			same(t, true, b.FloodOverlay)
			same(t, PortSettings{MaxGroups: 64, MaxMessageRate: 500}, b.Port("lan2"))
			policy := snoop.Policy{
				Router: snoop.RouterNever, Allow: prefixes("239.0.0.0/8", "ff05::/16"), Deny: prefixes("239.5.9.1/32"),
				FastLeave: true, Sticky: true,
			}
			same(t, policy, b.Policy("lan2", 30))
			policy.Router, policy.MaxVLANGroups = snoop.RouterAlways, 2
			policy.Static = []snoop.StaticGroup{{Group: netip.MustParseAddr("239.5.0.9"), Sources: addresses("192.0.2.9")}}
			same(t, policy, b.Policy("lan2", 10))
		})
	}
}

func TestANameAloneIsTheDefaults(t *testing.T) {
	same(t, ForBridges([]string{"br0", "br0"}), mustParse(t, header))
}

func TestOnlyAConfiguredSSMRangeIsStrict(t *testing.T) {
	const uci = "config bridge\n option name br0\n"
	for text, strict := range map[string][3]bool{ // on the bridge, in VLAN 10 and in VLAN 20
		header + `vlan = [{id = 10}]`:                                       {},
		header + `vlan = [{id = 10, ssm_range = "232.0.0.0/8"}, {id = 20}]`: {false, true, false},
		header + "ssm_range = \"232.0.0.0/8\"\nvlan = [{id = 10}]":          {true, true, true},
		uci + "config vlan\n option id 10\n list ssm_range 232.0.0.0/8":     {false, true, false},
		uci + " list ssm_range 232.0.0.0/8\nconfig vlan\n option id 10":     {true, true, true},
	} {
		engine := mustParse(t, text).Bridges[0].Engine
		for i, vlan := range []uint16{0, 10, 20} {
			if got := !engine.For(vlan).AnySourceInSSM; got != strict[i] {
				t.Errorf("in VLAN %d strict is %t, after\n%s", vlan, got, text)
			}
		}
	}
}

func TestLaterPortEntriesWinKeyByKey(t *testing.T) {
	b := mustParse(t, header+`port = [
		{name = "*", router = "never", sticky = true, allow = "239.0.0.0/8", deny = "239.1.0.0/16", max_groups = 5, max_message_rate = 9},
		{name = "lan[!2]", sticky = false, allow = "all", deny = [], max_groups = "auto"},
	]`).Bridges[0]
	same(t, snoop.Policy{Router: snoop.RouterNever}, b.Policy("lan1", 0))
	same(t, PortSettings{MaxMessageRate: 9}, b.Port("lan1"))
	same(t, snoop.Policy{Router: snoop.RouterNever, Sticky: true, Allow: prefixes("239.0.0.0/8"), Deny: prefixes("239.1.0.0/16")}, b.Policy("lan2", 0))
	same(t, PortSettings{MaxGroups: 5, MaxMessageRate: 9}, b.Port("lan2"))
}

func TestTheBoxMatchesOnlyItsExactName(t *testing.T) {
	b := mustParse(t, header+`port = [{name = "br0", sticky = true}, {name = "*", router = "never", max_groups = 1}]
		static = [{group = "239.1.1.1", ports = "br*"}]`).Bridges[0]
	same(t, snoop.Policy{Sticky: true}, b.Policy("br0", 0))
	same(t, PortSettings{}, b.Port("br0"))
}

func TestStaticEntriesOfOneGroupAddUp(t *testing.T) {
	b := mustParse(t, header+`static = [
		{group = "239.1.1.1", ports = "lan*", sources = ["192.0.2.2", "192.0.2.1"]},
		{group = "239.1.1.1", ports = "lan1", sources = ["192.0.2.3", "192.0.2.1"]},
		{group = "239.1.1.1", ports = "lan2"},
	]`).Bridges[0]
	g := netip.MustParseAddr("239.1.1.1")
	same(t, []snoop.StaticGroup{{Group: g, Sources: addresses("192.0.2.1", "192.0.2.2", "192.0.2.3")}}, b.Policy("lan1", 7).Static)
	same(t, []snoop.StaticGroup{{Group: g}}, b.Policy("lan2", 0).Static)
	same(t, nil, b.Policy("wan", 0).Static)
}

func TestAJitterOfZeroIsNotTheDefault(t *testing.T) {
	same(t, time.Nanosecond, mustParse(t, header+"mrd.advertisement_jitter = 0").Bridges[0].Engine.MRD.AdvertisementJitter)
}

func TestWrittenSettingsAreInheritedByVLANs(t *testing.T) {
	b := mustParse(t, header+`reports = "Proxy"
		flood = []
		mrd.advertise = "off"
		vlan = [{id = 10, reports = "flood", max_groups = 3}]`).Bridges[0]
	same(t, map[string]string{"reports": "proxy", "flood": "none", "mrd.advertise": "off"}, b.Written(20))
	same(t, map[string]string{"reports": "flood", "flood": "none", "mrd.advertise": "off", "max_groups_per_vlan": "3"}, b.Written(10))
}

func inUTF16(order binary.AppendByteOrder, text string) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

func TestFilesReadAlikeHoweverTheyWereSaved(t *testing.T) {
	for _, file := range []string{"testdata/full.toml", "testdata/full.uci"} {
		clean := read(t, file)
		crlf := strings.ReplaceAll(clean, "\n", "\r\n")
		for name, text := range map[string]string{
			"byte-order mark":       "\ufeff" + clean,
			"CRLF":                  crlf,
			"CR":                    strings.ReplaceAll(clean, "\n", "\r"),
			"no last newline":       strings.TrimSpace(clean),
			"UTF-16LE":              inUTF16(binary.LittleEndian, "\ufeff"+crlf),
			"UTF-16BE":              inUTF16(binary.BigEndian, "\ufeff"+clean),
			"UTF-16 without a mark": inUTF16(binary.LittleEndian, clean),
			"Latin-1 comment":       strings.ReplaceAll(clean, "é", "\xe9"),
			"no-break spaces":       strings.ReplaceAll(clean, " ", "\u00a0"),
			"capitals":              strings.NewReplacer("BR-LAN", "br-lan", "LAN*", "lan*", "LAN2", "lan2", "WAN", "wan").Replace(strings.ToUpper(clean)),
		} {
			t.Run(file+"/"+name, func(t *testing.T) { same(t, mustParse(t, clean), mustParse(t, text)) })
		}
	}
}

func TestLoadRefusesWhatItCannotRead(t *testing.T) {
	missing := filepath.Join(t.TempDir(), "missing")
	if _, err := Load(missing); !errors.Is(err, fs.ErrNotExist) || !strings.Contains(err.Error(), missing) {
		t.Errorf("missing file: %v", err)
	}
	if _, err := Load("/dev/zero"); err == nil || !strings.Contains(err.Error(), "1 MiB") {
		t.Errorf("endless file: %v", err)
	}
	mustParse(t, header+strings.Repeat("#", MaxSize-len(header)))
}
