package reconcile_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/dataplane/fake"
	"github.com/snoopd/snoopd/internal/explain"
	"github.com/snoopd/snoopd/pkg/ports"
)

const (
	sourceVLAN = 100
	mvrConfig  = "mvr_source_vlan = 100\nmvr_groups = ['239.0.0.0/8', 'ff00::/8']\n"
	// bothCopies are those of a registering world.
	bothCopies = "lan1:10 lan2:20t"
)

// registering returns a world in which lan1 listens to tv untagged in VLAN 10, and lan2 tagged in VLAN 20.
func registering(t *testing.T, stp bool) *world {
	access := fake.Port(lan1, "lan1", 10)
	access.VLANs[0].PVID, access.VLANs[0].Untagged = true, true
	bridge := fake.Bridge(access, fake.Port(lan2, "lan2", 10, 20), fake.Port(wan, "wan", 10, 20), fake.Port(feed, "feed", sourceVLAN))
	bridge.STP = stp
	w := newWorldOn(t, setup{flavour: fake.Newer, vlan: 10}, bridge)
	w.flows = nil
	w.configure(mvrConfig)
	w.add(station{port: lan1, vlan: 10, group: tv})
	w.add(station{port: lan2, vlan: 20, group: tv, but: intruder})
	w.start()
	w.converge()
	w.copies(tv, camera, bothCopies)
	return w
}

func (w *world) copies(group, source netip.Addr, want string) {
	w.t.Helper()
	var got []string
	for _, c := range w.kernel.Copies(fake.Flow{From: feed, VLAN: sourceVLAN, Group: group, Source: source}) {
		got = append(got, fmt.Sprintf("%s:%d%s", w.kernel.Topology().PortName(c.Port), c.VLAN, map[bool]string{true: "t"}[c.Tagged]))
	}
	slices.Sort(got)
	w.expect(strings.Join(got, " ") == want, "%v from %v is copied to %q, want %q", group, source, got, want)
}

func (w *world) explains(port string, vlan uint16, words string) {
	w.t.Helper()
	var got string
	for _, answer := range explain.Answers(w.bridge.Plan.Streams(tv, camera, []uint16{vlan})[0], true) {
		if answer.Port == port {
			got = answer.Cause + ": " + answer.Reason
		}
	}
	w.expect(strings.Contains(got, words), "explain says %q of %s, want %q", got, port, words)
}

func TestCopiesFollowListenersAndTheConfiguration(t *testing.T) {
	w := registering(t, false)
	w.copies(tv, intruder, "lan1:10")
	w.explains("lan1", 10, "mvr: copied from VLAN 100: joined by")
	w.explains("lan2", 10, "no_listener")
	for _, group := range []netip.Addr{ssdp, netip.MustParseAddr("ff02::1234:5678"), netip.MustParseAddr("238.1.1.1")} {
		w.add(station{port: lan1, vlan: 10, group: group})
		w.run(reaction)
		w.copies(group, camera, "")
	}
	for _, step := range [][2]string{
		{mvrConfig + "mvr_receiver_vlans = [20]", "lan2:20t"},
		{"", ""},
		{mvrConfig + "[[bridge.port]]\nname = 'wan'\nrouter = 'always'", bothCopies},
	} {
		w.configure(step[0])
		w.run(reaction)
		w.copies(tv, camera, step[1])
	}
	w.explains("wan", 10, "from this VLAN only, not from VLAN 100")
	w.leave(lan1, tv)
	w.run(learning)
	w.copies(tv, camera, "lan2:20t")
	w.bridge.Stop()
	w.finish()
	w.copies(tv, camera, "")
}

func TestCopiesRespectWhatTheBridgeWouldHaveChecked(t *testing.T) {
	for name, c := range map[string]struct {
		ports  []int
		change func(*ports.Port)
		want   string
	}{
		"blocked listener":      {[]int{lan1}, func(p *ports.Port) { p.State = ports.Listening }, "lan2:20t"},
		"blocked in its VLAN":   {[]int{lan1}, func(p *ports.Port) { p.VLANs[0].State = ports.Listening }, "lan2:20t"},
		"blocked source":        {[]int{feed}, func(p *ports.Port) { p.State = ports.Listening }, ""},
		"source left the VLAN":  {[]int{feed}, func(p *ports.Port) { p.VLANs[0].ID = 99 }, ""},
		"locked source":         {[]int{feed}, func(p *ports.Port) { p.Locked = true }, ""},
		"source's VLAN device":  {[]int{feed}, func(p *ports.Port) { p.VLANDevices = []ports.Tag{{Protocol: unix.ETH_P_8021Q, VLAN: sourceVLAN}} }, ""},
		"both isolated":         {[]int{feed, lan1}, func(p *ports.Port) { p.Isolated = true }, "lan2:20t"},
		"mcast_flood off":       {[]int{lan1}, func(p *ports.Port) { p.NoMulticastFlood = true }, "lan2:20t"},
		"proxy_arp":             {[]int{lan1}, func(p *ports.Port) { p.ProxyARP = true }, "lan2:20t"},
		"listener is now trunk": {[]int{lan1}, func(p *ports.Port) { p.VLANs[0].Untagged = false }, "lan1:10t lan2:20t"},
	} {
		t.Run(name, func(t *testing.T) {
			w := registering(t, true)
			for _, port := range c.ports {
				w.kernel.ChangePort(port, func(p *ports.Port) {
					p.VLANs = slices.Clone(p.VLANs)
					c.change(p)
				})
			}
			w.run(time.Millisecond)
			if w.copies(tv, camera, c.want); c.want == "" {
				w.explains("lan1", 10, "no port brings VLAN 100")
			}
		})
	}
}

func TestCopiesOutliveARestartAndWithoutSTPACrash(t *testing.T) {
	for stp, afterCrash := range map[bool]string{false: bothCopies, true: ""} {
		w := registering(t, stp).crashed()
		w.run(time.Second)
		w.written = func(fake.Call) {
			w.copies(tv, camera, bothCopies)
			w.copies(tv, intruder, "lan1:10")
		}
		w.start()
		w.converge()
		w = w.crashed()
		w.run(time.Minute)
		w.copies(tv, camera, afterCrash)
		w.start()
		w.converge()
		w.copies(tv, camera, bothCopies)
	}
}

func TestTheLatestMemberMeetsTheLimitOnCopies(t *testing.T) {
	var vlans []uint16
	for i := range uint16(bpf.MaxCopies + 1) {
		vlans = append(vlans, 200+i)
	}
	w := newWorldOn(t, setup{flavour: fake.Newer}, fake.Bridge(fake.Port(lan1, "lan1", vlans...), fake.Port(feed, "feed", sourceVLAN)))
	w.flows = nil
	static := func(vlans []uint16) {
		w.configure(mvrConfig + fmt.Sprintf("[[bridge.static]]\ngroup = '%v'\nports = 'lan1'\nvlan = %s", tv, strings.ReplaceAll(fmt.Sprint(vlans), " ", ",")))
	}
	static(vlans[1:])
	w.start()
	w.run(learning)
	static(vlans)
	w.run(learning)
	w.explains("lan1", vlans[0], "others already get it")
	w.expect(w.bridge.Plan.Crowded() == 1, "the group does not count as crowded")
	static(vlans[:bpf.MaxCopies])
	w.run(learning)
	w.explains("lan1", vlans[0], "mvr: ")
	sent := w.kernel.Copies(fake.Flow{From: feed, VLAN: sourceVLAN, Group: tv, Source: camera})
	w.expect(len(sent) == bpf.MaxCopies, "%d copies are made", len(sent))
}
