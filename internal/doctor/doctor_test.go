package doctor

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

var update = flag.Bool("update", false, "rewrite the golden files")

// rig is an engine on a fake clock, with the host 10.0.0.N on its port lanN.
type rig struct {
	t      *testing.T
	engine *snoop.Engine
	now    time.Time
}

func newRig(t *testing.T, ports int) *rig {
	r := &rig{t: t, now: time.Unix(0, 0)}
	r.engine = snoop.New(r.now, snoop.DefaultConfig(), rand.New(rand.NewPCG(1, 2)))
	for id := range snoop.PortID(ports) {
		r.engine.SetPort(r.now, snoop.Port{ID: id + 1, VLANs: []snoop.PortVLAN{{}}})
	}
	r.wait(5 * time.Second)
	return r
}

func (r *rig) wait(d time.Duration) {
	r.now = r.now.Add(d)
	r.engine.Advance(r.now)
	r.engine.Flush()
}

func (r *rig) hear(host byte, m wire.Message) {
	m.SourceMAC, m.Source = wire.MAC{2, 5: host}, netip.AddrFrom4([4]byte{10, 0, 0, host})
	data, err := m.Append(nil)
	if err != nil || !r.engine.Receive(r.now, snoop.Frame{Port: snoop.PortID(host), Data: data}) {
		r.t.Fatalf("%+v was not taken: %v", m, err)
	}
}

func group(n int) netip.Addr { return netip.AddrFrom4([4]byte{239, 1, byte(n >> 8), byte(n)}) }

// join joins the groups from first up to, but without, end.
func (r *rig) join(host byte, first, end int) {
	for ; first < end; first += 1000 {
		report := wire.Message{Type: wire.Report}
		for n := first; n < min(end, first+1000); n++ {
			report.Records = append(report.Records, wire.Record{Type: wire.ModeIsExclude, Group: group(n)})
		}
		r.hear(host, report)
	}
}

func (r *rig) query(host byte, interval time.Duration) {
	r.hear(host, wire.Message{Type: wire.Query, QueryInterval: interval, Robustness: 2, MaxResponse: time.Second})
}

func (r *rig) examine() Served {
	return ExamineEngine(&view.Bridge{
		Name: "br0", Engine: r.engine, Now: r.now, PortName: func(id snoop.PortID) string { return fmt.Sprint("lan", id) },
	})
}

func expectSummaries(t *testing.T, findings []Finding, want ...string) {
	t.Helper()
	var got []string
	for _, f := range findings {
		got = append(got, f.Summary)
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestTheBuiltInLimitsAreTheEngines(t *testing.T) {
	r := newRig(t, 9)
	r.join(1, 0, safePortGroups)
	expectSummaries(t, r.examine().Findings, "lan1 has joined 8192 of at most 8192 groups.")
	r.join(1, safePortGroups, safePortGroups+1)
	expectSummaries(t, r.examine().Findings, "lan1 has joined more groups than the table can hold.")

	const bridgeLimit = 65536
	r = newRig(t, 16)
	for host := range byte(16) {
		r.join(1+host, 0, bridgeLimit/16)
	}
	expectSummaries(t, r.examine().Findings, "The table holds 65536 of at most 65536 memberships.")
	r.join(1, bridgeLimit/16, bridgeLimit/16+1)
	if found := r.examine().Findings; len(found) != 2 {
		t.Errorf("past the limit: %+v", found)
	}
}

func TestWhatIsNoFaultIsNoFinding(t *testing.T) {
	for name, happen := range map[string]func(*rig){
		"a host that follows an old querier": func(r *rig) {
			r.hear(1, wire.Message{Type: wire.Query, Version: wire.IGMPv2, MaxResponse: time.Second})
			r.hear(2, wire.Message{Type: wire.Report, Version: wire.IGMPv2, Group: group(1)})
		},
		"an old host in a group that is never pruned": func(r *rig) {
			r.hear(2, wire.Message{Type: wire.Report, Version: wire.IGMPv1, Group: netip.MustParseAddr("239.255.255.250")})
		},
		"a host that answers for one of its groups": func(r *rig) {
			r.join(2, 0, 2)
			r.wait(time.Second)
			r.query(1, 125*time.Second)
			r.join(2, 0, 1)
			r.wait(5 * time.Second)
		},
		"a listener towards the querier": func(r *rig) {
			r.join(1, 0, 1)
			r.wait(time.Second)
			r.query(1, 125*time.Second)
			r.wait(5 * time.Second)
		},
		"an interval that a query cannot say exactly": func(r *rig) {
			r.query(1, 300*time.Second)
			r.hear(1, wire.Message{Type: wire.Advertisement, AdvertisementInterval: 20 * time.Second, QueryInterval: 300 * time.Second})
		},
		"a router that advertises no timers": func(r *rig) {
			r.query(1, 60*time.Second)
			r.hear(2, wire.Message{Type: wire.Advertisement, AdvertisementInterval: 20 * time.Second})
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 2)
			happen(r)
			expectSummaries(t, r.examine().Findings)
		})
	}
}

func healthyKernel() *kernelBridge {
	addresses := []netip.Prefix{netip.MustParsePrefix("10.0.0.1/24"), netip.MustParsePrefix("fe80::1/64")}
	return &kernelBridge{
		Bridge: &ports.Bridge{Name: "br0", Up: true, Interfaces: []ports.Interface{{Addresses: addresses}}, Ports: []ports.Port{{Name: "lan1"}, {Name: "wlan0"}}},
		settings: mdb.Settings{
			Snooping: true, Querier: true, HashMax: 4096, MembershipInterval: 260 * time.Second, QuerierInterval: 255 * time.Second,
		},
		queryInterval: 125 * time.Second,
	}
}

func TestTheKernelsSnoopingIsNeverAdvisedOnAChip(t *testing.T) {
	k := healthyKernel()
	expectSummaries(t, k.examine(nil))
	k.Ports[0].Offloaded = true
	expectSummaries(t, k.examine(&Served{}))
	expectSummaries(t, k.examine(nil), "The kernel snoops, and a switch chip forwards for lan1.")

	k = healthyKernel()
	k.Ports[1].Index, k.entries = 7, []mdb.Entry{{Port: 7, Offloaded: true}}
	k.settings.Snooping = false
	found := k.examine(nil)
	if len(found) != 1 || !slices.Equal(found[0].Commands, []string{"snoopd run br0"}) || !strings.Contains(found[0].Meaning, "wlan0") {
		t.Errorf("got %+v", found)
	}
}

func TestANameInACommandReachesItUnchanged(t *testing.T) {
	for _, name := range []string{"br-lan.10", "a;b", "it's", "$(true)", "\x1b[31m", "\xff'", "brücke"} {
		word := shellWord(name)
		got, err := exec.Command("bash", "-c", "printf %s "+word).Output()
		if err != nil || string(got) != name || view.Text(word) != word {
			t.Errorf("%q as %q became %q: %v", name, word, got, err)
		}
	}
}

func everyFinding(t *testing.T) []Finding {
	r := newRig(t, 14)
	r.join(3, 1, 7)
	r.wait(time.Second)
	r.query(1, 125*time.Second)
	r.query(2, 20*time.Second)
	r.hear(4, wire.Message{Type: wire.Report, Version: wire.IGMPv2, Group: group(10)})
	r.hear(2, wire.Message{Type: wire.Report, Records: []wire.Record{
		{Type: wire.ModeIsExclude, Group: group(10), Sources: []netip.Addr{netip.MustParseAddr("192.0.2.9")}},
	}})
	for host := range byte(10) {
		r.hear(5+host, wire.Message{Type: wire.Report, Version: wire.IGMPv1, Group: group(9)})
	}
	r.wait(3 * time.Second)
	r.join(1, 100, 8100)
	served := r.examine()
	served.NeedsAddress = []uint16{10}
	kept := snoop.Listener{KeptAlive: true}
	served.Findings = append(served.Findings, ExamineEngine(newRig(t, 1).stage(
		joined(boxPort, 1, group(1), kept), joined(1, 2, netip.MustParseAddr("232.1.1.1"), kept),
	)).Findings...)
	chip := newRig(t, 2).stage()
	chip.ChipFacts = view.ChipFacts{Ports: []int{1, 2}, Use: [...]plan.ChipUse{plan.ChipPrunes, plan.ChipUnproven}, Refused: 3}
	served.Findings = append(served.Findings, ExamineEngine(chip).Findings...)
	findings := healthyKernel().examine(&served)

	for i, spoil := range []func(*kernelBridge){
		func(k *kernelBridge) { k.Up, k.Name = false, "\x1b[31m" },
		func(k *kernelBridge) { k.settings.Snooping, k.Interfaces = false, nil },
		func(k *kernelBridge) { k.settings.Querier = false },
		func(k *kernelBridge) { k.Ports[0].Offloaded = true },
		func(k *kernelBridge) { k.queryInterval = 300 * time.Second },
		func(k *kernelBridge) {
			k.settings.HashMax, k.entries = 2, []mdb.Entry{{Group: group(1)}, {Group: group(2)}}
		},
		func(k *kernelBridge) {
			k.Ports[0].VLANs = []ports.VLAN{{ID: 1}, {ID: 10}}
			k.queriers = []mdb.Querier{{Address: netip.IPv4Unspecified(), Expires: 250 * time.Second}}
			k.settings.MembershipInterval = 200 * time.Second
		},
	} {
		k := healthyKernel()
		k.Name = fmt.Sprint("br", i+1)
		spoil(k)
		findings = append(findings, k.examine(nil)...)
	}
	return finish(append(findings, missingFeature(fmt.Errorf("load eBPF programs: %w", syscall.ENOSYS)), unreachable("br7", os.ErrPermission)))
}

func TestOutputMatchesItsGoldenFiles(t *testing.T) {
	findings := everyFinding(t)
	var sick, healthy, asJSON strings.Builder
	_ = (&Report{Findings: findings}).WriteText(&sick)
	_ = (&Report{Served: []string{"br0"}, Unserved: []string{"br1", "br2"}, Findings: findings[len(findings)-1:]}).WriteText(&healthy)
	_ = view.WriteJSON(&asJSON, findings[:4])
	for name, got := range map[string]string{"sick.txt": sick.String(), "healthy.txt": healthy.String(), "sick.json": asJSON.String()} {
		path := filepath.Join("testdata", name)
		if *update {
			if err := os.WriteFile(path, []byte(got), 0o644); err != nil {
				t.Fatal(err)
			}
		}
		want, err := os.ReadFile(path)
		if diff := cmp.Diff(string(want), got); diff != "" {
			t.Errorf("%s (%v); -update rewrites it:\n%s", path, err, diff)
		}
		for line := range strings.Lines(got) {
			if len(line) > pageWidth+1 && filepath.Ext(name) == ".txt" || strings.Contains(line, "\x1b") {
				t.Errorf("%s does not fit a terminal: %q", name, line)
			}
		}
	}
}
