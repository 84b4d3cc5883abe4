package test

import (
	"fmt"
	"math"
	"strings"
	"testing"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/view"
)

// statusOf returns the status of the daemon's only bridge.
func (d *daemon) statusOf(flags ...string) view.Status {
	d.t.Helper()
	all := decode[[]view.Status](d, append([]string{"status", "--json"}, flags...)...)
	if len(all) != 1 {
		d.t.Fatalf("status has %d bridges", len(all))
	}
	return all[0]
}

// startWithFewestCapabilities leaves out CAP_PERFMON, without which the kernel is stricter with the program that counts.
func (n *network) startWithFewestCapabilities() *daemon {
	d := newDaemon(n.t, n.Namespace, n.config())
	takeTurn(func() {
		d.launch(labtest.Program(n.t, "setpriv"), "--inh-caps=-all", "--bounding-set=-all,+bpf,+net_admin,+net_raw")
		d.awaitSocket()
	})
	return d
}

// streamOfKnownSize starts a stream, and returns its bits per second.
func (n *network) streamOfKnownSize(from *lab.Host, flow lab.Flow, packets int) float64 {
	from.Stream(flow, labtest.Rate(packets))
	return float64(8 * labtest.Rate(packets) * len(from.DataFrame(flow, 0, 0)))
}

// awaitSpared waits for a sample within 5 % of these rates. The ports that are not named must be spared nothing.
func (n *network) awaitSpared(d *daemon, want map[string]float64) (s view.Status) {
	n.t.Helper()
	n.eventually(func() error {
		s = d.statusOf()
		if s.Traffic == nil {
			n.t.Fatalf("status has no traffic: %+v", s)
		}
		var sum float64
		for _, port := range s.Ports {
			if sum += port.Spared; math.Abs(port.Spared-want[port.Port]) > want[port.Port]/20 {
				return fmt.Errorf("the ports are %+v, want them spared %v", s.Ports, want)
			}
		}
		if sum != s.Traffic.Spared || sum == 0 {
			n.t.Fatalf("the bridge is spared %v, and its ports %v", s.Traffic.Spared, sum)
		}
		return nil
	})
	n.t.Logf("spared %+v; the streams make %v", s.Ports, want)
	return s
}

func TestStatusMeasuresWhatEachPortIsSpared(t *testing.T) {
	scenario(t, func(n *network) {
		tv, picky, router := n.host("lan1"), n.host("lan2"), n.querier("wan")
		n.host("lan3")
		d := n.startWithFewestCapabilities()
		tv.Join(n.flow.Group)
		picky.JoinInclude(n.flow.Group, labtest.Source(n.family, 9))
		n.await(n.flow, tv, router)

		watched := n.streamOfKnownSize(n.source, n.flow, 400)
		unwatched := n.streamOfKnownSize(router, n.flowTo(2), 200) // no port gets this one
		s := n.awaitSpared(d, map[string]float64{"source": unwatched, "lan1": unwatched, "lan2": watched + unwatched, "lan3": watched + unwatched})
		if !s.Pruning || s.Mode != "snoop" || s.Traffic.Estimate || fmt.Sprint(s.RouterPorts) != "[wan]" || s.Listeners < 2 || len(s.Problems) > 0 {
			n.t.Errorf("the status is %+v", s)
		}
		n.eventually(func() error {
			groups := map[string]bool{}
			for _, m := range show[view.Membership](d, "mdb") {
				groups[m.Group.String()] = true
			}
			if s := d.statusOf("--sample", "0"); s.Groups != len(groups) || s.Traffic != nil {
				return fmt.Errorf("show mdb has %d groups, and status without a sample is %+v", len(groups), s)
			}
			return nil
		})
		text := d.run("status")
		if !hasLine(text, n.Name, "pruning") || !hasLine(text, "Querier", "on wan") || !hasLine(text, "Spared", "sample of 1") || !hasLine(text, "Problems", "none") {
			n.t.Errorf("status prints:\n%s", text)
		}
		if n.isCounting() {
			n.t.Error("the ports' programs count after status has gone")
		}
	})
}

func TestStatusMeasuresEachVLANByItself(t *testing.T) {
	scenario(t, func(n *network) {
		tv, trunk := n.host("lan1"), n.host("trunk")
		n.host("lan2")
		n.host("other")
		n.Set(lab.VLANFiltering, 1)
		n.Trunk("source", 10, 20)
		n.Trunk(trunk.Name, 10, 20)
		n.Access("lan1", 10)
		n.Access("lan2", 10)
		n.Access("other", 20)
		d := n.startWithFewestCapabilities()
		tv.Join(n.flow.Group)
		flow := lab.Flow{Group: n.flow.Group, VLAN: 10}
		n.await(flow, tv)
		rate := n.streamOfKnownSize(n.source, flow, 400) - float64(8*4*labtest.Rate(400)) // less its tag
		n.awaitSpared(d, map[string]float64{"lan2": rate, "trunk": rate})
	}, labtest.VLANFiltering)
}

func TestStatusSaysWhyItFloodsAndWhatIsWrong(t *testing.T) {
	s := newSite(t)
	d := newDaemon(t, s.Namespace, s.config(`querier = "off"`))
	r := d.try("status")
	if r.expectOneLine(t, "not running", "snoopd run"); r.status != 1 {
		t.Errorf("without a daemon, status exits with %d", r.status)
	}
	d.start()
	rows := decode[[]map[string]any](d, "status", "--json", "--sample", "0", "--bridge", s.Name)
	if _, isNumber := rows[0]["groups"].(float64); len(rows) != 1 || rows[0]["bridge"] != s.Name || rows[0]["mode"] != "snoop" || rows[0]["pruning"] != false || !isNumber {
		t.Errorf("status --json prints %v", rows)
	}
	text := d.run("status", "--sample", "100ms")
	if !hasLine(text, s.Name, "flooding", "no querier") || !hasLine(text, "Problems", "no IGMP querier") || !strings.Contains(text, "snoopd doctor") {
		t.Errorf("status prints:\n%s", text)
	}
	d.try("status", "--bridge", "br9").expectOneLine(t, "does not serve", "br9")
	d.try("status", "--sample", "1h").expectOneLine(t, "1h", "10s")
}
