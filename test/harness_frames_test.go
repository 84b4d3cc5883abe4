package test

import (
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

var (
	briskQueryInterval = labtest.Scale(2 * time.Second)
	// briskQueries make a membership last for briskLifetime without an answer.
	briskQueries  = tomlScaled("query_interval", 2*time.Second) + "\n" + tomlScaled("query_response_interval", time.Second)
	briskLifetime = 3 * briskQueryInterval
	// briskerQueries are for tests that wait until snoopd has waited out other queriers.
	briskerQueries = tomlScaled("query_interval", time.Second) + "\n" + tomlScaled("query_response_interval", time.Second/2)

	broadcastMAC = wire.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
	// unowned are addresses on the link for which no stack replies.
	unowned = [...]netip.Addr{netip.MustParseAddr("10.0.200.1"), netip.MustParseAddr("fe80::200:1")}
)

// lastWords returns the report of a listener that is never heard of again, and so is not kept alive.
func lastWords(group netip.Addr) wire.Message {
	report := olderReport(group)
	report.SourceMAC, report.Source = wire.MAC{2, 0xde, 0xad, 0, 0, 1}, unowned[wire.FamilyOf(group)]
	return report
}

// awaitFullQuerier waits until snoopd's periodic queries come from the bridge's address.
func (n *network) awaitFullQuerier(at *lab.Host) {
	n.t.Helper()
	since := time.Now()
	n.awaitFrame(at, "a query from the bridge's address", func(f lab.Frame) bool {
		return f.Time.After(since) && n.is(wire.Query)(f) && f.Source == n.Self().ControlAddress(n.family) && f.DestinationMAC != at.MAC
	})
}

// nft changes the firewall of any namespace.
func (n *network) nft(namespace *lab.Namespace, commands ...string) {
	n.t.Helper()
	if r := execute(n.t, namespace, exec.Command(labtest.Program(n.t, "nft"), strings.Join(commands, "\n"))); r.status != 0 {
		n.t.Fatalf("nft: %s", r.stderr)
	}
}

// nftChain returns the table "guard" with one base chain.
func nftChain(family, hook string, rules ...string) string {
	return fmt.Sprintf("table %s guard {\nchain guard {\ntype filter hook %s priority 0;\n%s\n}\n}", family, hook, strings.Join(rules, "\n"))
}

// announcement returns the RARP frame with which a hypervisor announces a guest.
func announcement(mac wire.MAC) []byte {
	header := []byte{0x80, 0x35, 0, 1, 8, 0, 6, 4, 0, 3}
	return slices.Concat(broadcastMAC[:], mac[:], header, mac[:], make([]byte, 4), mac[:], make([]byte, 22))
}

// A parcel is a packet of a flow under any destination MAC.
type parcel struct {
	flow lab.Flow
	to   wire.MAC
}

func plainParcel(flow lab.Flow) parcel { return parcel{flow, wire.MulticastMAC(flow.Group)} }

func (p parcel) frame(from *lab.Host) []byte {
	frame := from.DataFrame(p.flow, 0, 0)
	copy(frame, p.to[:])
	return frame
}

// carries reports an error unless a parcel reaches exactly these hosts, once and with its MAC.
func (n *network) carries(from *lab.Host, p parcel, to ...*lab.Host) error {
	return n.arrives(p, func() { from.Inject(p.frame(from)) }, to...)
}

// arrives is carries for any way of sending.
func (n *network) arrives(p parcel, send func(), to ...*lab.Host) (err error) {
	arrivals := func(h *lab.Host) (macs []wire.MAC) {
		for _, packet := range h.Tap().Packets(p.flow.Group) {
			if packet.Stream == 0 {
				macs = append(macs, packet.DestinationMAC)
			}
		}
		return macs
	}
	earlier := map[*lab.Host]int{}
	for _, h := range n.hosts {
		earlier[h] = len(arrivals(h))
	}
	send()
	n.Lab.Settle()
	for _, h := range n.hosts {
		var want []wire.MAC
		if slices.Contains(to, h) {
			want = append(want, p.to)
		}
		if got := arrivals(h)[earlier[h]:]; !slices.Equal(got, want) {
			err = errors.Join(err, fmt.Errorf("a packet to %v came to %s under the MACs %v, want %v", p.flow.Group, h, got, want))
		}
	}
	return err
}

// must ends the test on any error.
func (n *network) must(errs ...error) {
	n.t.Helper()
	if err := errors.Join(errs...); err != nil {
		n.t.Fatal(err)
	}
}

// hold asserts that a group from the source reaches exactly these hosts for a while.
func (s site) hold(span time.Duration, group uint16, to ...*lab.Host) {
	s.t.Helper()
	labtest.Consistently(s.t, span, func() error { return s.reaches(s.source, group, to...) })
}
