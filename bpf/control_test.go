package bpf

import (
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// fates are those of reports and leaves, of specific queries and MRD, and of
// what announces a router.
type fates struct{ membership, specific, router fate }

func (r *rig) expectControl(h hook, f wire.Family, wrap func([]byte) []byte, want fates) {
	r.tb.Helper()
	for name, m := range controlMessages(f) {
		expected := want.specific
		switch {
		case announcesRouter(&m):
			expected = want.router
		case m.Type == wire.Report || m.Type == wire.Leave:
			expected = want.membership
		}
		r.expect(h, name, wrap(build(r.tb, m)), expected)
	}
}

func plain(frame []byte) []byte { return frame }

func tagged(protocol, vlan uint16) func([]byte) []byte {
	return func(frame []byte) []byte { return lab.Tag(frame, protocol, vlan) }
}

var (
	untouched = fates{passed, passed, passed}
	hidden    = fates{dropped, dropped, passed}
	guarded   = fates{dropped, dropped, dropped}
)

func TestControlFramesAreHiddenUnderTheLease(t *testing.T) {
	labtest.BothFamilies(t, func(t *testing.T, f wire.Family) {
		r := newRig(t)
		in, box := r.portHooks.entering, r.bridgeHooks.entering
		r.expectControl(in, f, plain, hidden)
		r.expectControl(box, f, plain, fates{kernelOnly, diverted, passed})
		r.expectControl(in, f, tagged(lab.Dot1Q, 0), hidden)
		r.expectControl(in, f, func(frame []byte) []byte { return sentTo(wire.MAC{2, 5: 9}, frame) }, untouched)

		must(t, r.SetGuard(testPort, 0, true))
		r.expectControl(in, f, plain, guarded)
		r.expectControl(box, f, plain, fates{kernelOnly, diverted, diverted})

		must(t, r.SetPort(testPort, PortConfig{Bridge: testBridge, Transparent: true}))
		r.expectControl(in, f, plain, fates{passed, passed, dropped})

		must(t, r.SetPort(testPort, PortConfig{Bridge: testBridge}), r.Renew(-time.Hour))
		r.expectControl(in, f, plain, untouched)
		r.expectControl(box, f, plain, untouched)
	})
}

func TestUnknownPortHidesNothing(t *testing.T) {
	r := newRig(t)
	must(t, r.RemovePort(testPort))
	r.expectControl(r.portHooks.entering, wire.IPv4, plain, untouched)
}

func TestGuardHoldsInItsVLANOnly(t *testing.T) {
	labtest.BothFamilies(t, func(t *testing.T, f wire.Family) {
		r := newRig(t)
		in := r.portHooks.entering
		must(t,
			r.SetPort(testPort, PortConfig{Bridge: testBridge, VLANFiltering: true, VLANProtocol: lab.Dot1AD, PVID: 10}),
			r.SetGuard(testPort, 10, true))
		r.expectControl(in, f, plain, guarded)
		r.expectControl(in, f, tagged(lab.Dot1AD, 0), guarded)
		r.expectControl(in, f, tagged(lab.Dot1AD, 10), guarded)
		r.expectControl(in, f, tagged(lab.Dot1AD, 11), hidden)
		r.expectControl(in, f, tagged(lab.Dot1Q, 10), untouched)

		must(t, r.SetGuard(testPort, 10, false))
		r.expectControl(in, f, plain, hidden)
	})
}

func TestOneGuardHoldsInEveryVLANOfItsPort(t *testing.T) {
	r := newRig(t)
	in := r.portHooks.entering
	must(t,
		r.SetPort(testPort, PortConfig{Bridge: testBridge, VLANFiltering: true, VLANProtocol: lab.Dot1Q, PVID: 10}),
		r.SetGuard(testPort+1, EveryVLAN, true))
	r.expectControl(in, wire.IPv4, plain, hidden)

	must(t, r.SetGuard(testPort, EveryVLAN, true), r.SetGuard(testPort, 10, true))
	r.expectControl(in, wire.IPv4, tagged(lab.Dot1Q, 1), guarded)
	r.expectControl(in, wire.IPv6, tagged(lab.Dot1Q, 4094), guarded)

	must(t, r.SetGuard(testPort, EveryVLAN, false))
	r.expectControl(in, wire.IPv4, plain, guarded)
	r.expectControl(in, wire.IPv4, tagged(lab.Dot1Q, 4094), hidden)
}

func TestTaggedFramesAreFloodedWithoutVLANFiltering(t *testing.T) {
	labtest.BothFamilies(t, func(t *testing.T, f wire.Family) {
		r := newRig(t)
		for range 2 {
			for _, h := range []hook{r.portHooks.entering, r.bridgeHooks.entering} {
				r.expectControl(h, f, tagged(lab.Dot1Q, 5), fates{flooded, flooded, flooded})
				r.expect(h, "tagged data", lab.Tag(data(groupOf(f, 1)), lab.Dot1AD, 5), flooded)
			}
			must(t, r.Renew(-time.Hour))
		}
	})
}

func TestFloodListLeavesControlFramesAlone(t *testing.T) {
	r := newRig(t)
	everything := []netip.Prefix{netip.MustParsePrefix("224.0.0.0/4"), netip.MustParsePrefix("ff00::/8")}
	must(t, r.SetFlood(testBridge, FloodPolicy{Groups: everything}, nil), r.Renew(-time.Hour))
	for _, f := range []wire.Family{wire.IPv4, wire.IPv6} {
		for name, m := range controlMessages(f) {
			want := passed
			if f == wire.IPv6 && m.Type == wire.Hello {
				want = flooded // the bridge would prune it
			}
			r.onIngress(name, build(t, m), want)
		}
	}
}

func TestWhatSnoopdDoesNotInterpretIsFloodedPastTheBridge(t *testing.T) {
	r := newRig(t)
	const mtrace = 0x1f
	r.onIngress("mtrace", packet(sourceOf(wire.IPv4, 0), groupOf(wire.IPv4, 1), unix.IPPROTO_IGMP, []byte{mtrace, 23: 0}), flooded)

	query := build(t, controlMessages(wire.IPv4)["general query"])
	query[14+6] |= 0x20
	r.onIngress("a query with More Fragments", query, flooded)

	var headers []byte
	for range 4 {
		headers = append(headers, unix.IPPROTO_DSTOPTS, 0, 0, 0, 0, 0, 0, 0)
	}
	headers = append(headers, unix.IPPROTO_ICMPV6, 0, 0, 0, 0, 0, 0, 0)
	deep := packet(addr("fe80::1"), addr("ff02::1"), unix.IPPROTO_HOPOPTS, append(headers, []byte{130, 23: 0}...))
	r.onIngress("a query behind five headers", deep, flooded)
}

func TestMarksSteerFrames(t *testing.T) {
	r := newRig(t)
	must(t, r.Renew(-time.Hour))
	frame := build(t, controlMessages(wire.IPv4)["older report"])
	for _, c := range []struct {
		hook     hook
		mark     uint32
		verdict  verdict
		markLeft uint32
	}{
		{r.portHooks.leaving, MarkKernelOnly, drop, MarkKernelOnly},
		{r.portHooks.leaving, 42, next, 42},
		{r.bridgeHooks.entering, MarkToStack, redirect, MarkToStack},
		{r.bridgeHooks.entering, MarkKernelOnly, next, MarkKernelOnly},
		{r.bridgeHooks.leaving, MarkDiverted, drop, MarkDiverted},
		{r.bridgeHooks.leaving, MarkToStack, next, 0},
		{r.bridgeHooks.leaving, 42, next, 42},
	} {
		if got := r.run(c.hook, frame, c.mark); got.verdict != c.verdict || got.mark != c.markLeft {
			t.Errorf("%s with mark %#x: verdict %d and mark %#x, want %d and %#x", c.hook.name, c.mark, got.verdict, got.mark, c.verdict, c.markLeft)
		}
	}
}
