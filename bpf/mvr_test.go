package bpf

import (
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

const sourceVLAN = 100

// copying is a network whose bridge sends nothing to a, so that all it gets is copies. The
// programs take the bridge to filter VLANs. It does not, and so shows b each frame as it came.
type copying struct {
	*network
	group netip.Addr
}

func eachCopying(t *testing.T, test func(copying, wire.Family)) {
	t.Parallel()
	labtest.BothFamilies(t, func(t *testing.T, f wire.Family) {
		n := copying{newNetwork(t), groupOf(f, 1)}
		n.Bridge.RemovePort("a")
		n.configure(n.source, PortConfig{VLANFiltering: true, SourceVLAN: sourceVLAN, PVID: 1})
		n.configure(n.a, PortConfig{VLANFiltering: true})
		test(n, f)
	})
}

func (n copying) set(copies ...Copy) {
	for i := range copies {
		copies[i].Port = n.Index("a")
	}
	must(n.t, n.SetCopies(n.Index(n.Name), n.group, copies))
}

func (n copying) frame(source netip.Addr, vlan uint16) []byte {
	return lab.Tag(n.source.DataFrame(lab.Flow{Group: n.group, Source: source}, 1, 1), lab.Dot1Q, vlan)
}

func (n copying) tagsAt(h *lab.Host) (tags []int) {
	n.Lab.Settle()
	for _, p := range h.Tap().Packets(n.group) {
		tags = append(tags, int(p.VLAN))
	}
	h.Tap().Reset()
	return tags
}

// copied sends a frame, and holds its copies against some tags.
func (n copying) copied(what string, frame []byte, want ...int) {
	n.t.Helper()
	n.source.Inject(frame)
	n.expect(what, n.tagsAt(n.a), want...)
}

func TestCopiesBearTheirListenersTagsAndLeaveTheFrameAlone(t *testing.T) {
	eachCopying(t, func(n copying, f wire.Family) {
		source := sourceOf(f, 1)
		n.set(Copy{VLAN: 10}, Copy{VLAN: 20, Tagged: true}, Copy{VLAN: 4094, Tagged: true})
		n.copied("tagged", n.frame(source, sourceVLAN), 0, 20, 4094)
		n.copied("another VLAN", n.frame(source, 10))
		untagged := n.source.DataFrame(lab.Flow{Group: n.group}, 1, 1)
		n.copied("untagged, in another PVID", untagged)
		n.copied("another protocol's tag", lab.Tag(untagged, lab.Dot1AD, sourceVLAN))
		n.configure(n.source, PortConfig{VLANFiltering: true, SourceVLAN: sourceVLAN, PVID: sourceVLAN})
		n.copied("untagged", untagged, 0, 20, 4094)
		n.copied("a priority tag", n.frame(source, 0), 0, 20, 4094)
		n.expect("the frames themselves", n.tagsAt(n.b), sourceVLAN, 10, 0, sourceVLAN, 0, 0)

		n.configure(n.box, PortConfig{VLANFiltering: true, SourceVLAN: sourceVLAN, PVID: sourceVLAN})
		n.box.Burst(lab.Flow{Group: n.group}, 1)
		n.expect("from the box", n.tagsAt(n.a), 0, 20, 4094)

		n.configure(n.a, PortConfig{VLANFiltering: true, MTU: 1280})
		n.copied("as large as the MTU", slices.Concat(untagged, make([]byte, 14+1280-len(untagged))), 0, 20, 4094)
		n.copied("too large", slices.Concat(untagged, make([]byte, 14+1281-len(untagged))))

		many, tags := make([]Copy, MaxCopies+1), make([]int, MaxCopies+1)
		for i := range many {
			many[i], tags[i] = Copy{VLAN: uint16(200 + i), Tagged: true}, 200+i
		}
		n.set(many...)
		n.copied("to the limit", untagged, tags[:MaxCopies]...)
		n.set()
		n.copied("after the last leave", untagged)
	})
}

func TestCopiesObeySourceFiltersIsolationAndRules(t *testing.T) {
	eachCopying(t, func(n copying, f wire.Family) {
		one, two, other := sourceOf(f, 1), sourceOf(f, 2), sourceOf(f, 3)
		n.set(Copy{VLAN: 10, Tagged: true, Include: true, Sources: []netip.Addr{one}}, Copy{VLAN: 20, Tagged: true, Sources: []netip.Addr{two}})
		n.copied("an included source", n.frame(one, sourceVLAN), 10, 20)
		n.copied("an excluded source", n.frame(two, sourceVLAN))
		n.copied("another source", n.frame(other, sourceVLAN), 20)
		n.set(Copy{VLAN: 20, Tagged: true})
		stream := n.frame(two, sourceVLAN)
		n.copied("no longer excluded", stream, 20)

		key := Key{n.Index("a"), 20, n.group}
		must(n.t, n.SetRule(key, Rule{Unicast: []wire.MAC{n.a.MAC, senderMAC}}))
		n.source.Inject(stream)
		n.expectDestinations(n.a, n.group, n.a.MAC, senderMAC)
		must(n.t, n.DeleteRule(key))

		feed := PortConfig{VLANFiltering: true, SourceVLAN: sourceVLAN}
		n.configure(n.a, PortConfig{VLANFiltering: true, Isolated: true})
		n.copied("to an isolated port", stream, 20)
		feed.Isolated = true
		n.configure(n.source, feed)
		n.copied("between isolated ports", stream)
		n.configure(n.a, PortConfig{VLANFiltering: true})
		n.copied("from an isolated port", stream, 20)

		must(n.t, n.Renew(-time.Hour))
		n.copied("without the lease", stream, 20)
		feed.CopiesNeedRules = true
		n.configure(n.source, feed)
		n.copied("without the lease that they need", stream)
		must(n.t, n.Renew(time.Hour))
		n.copied("with it", stream, 20)
	})
}

func TestOnlyAGroupsDataIsCopied(t *testing.T) {
	eachCopying(t, func(n copying, f wire.Family) {
		n.set(Copy{VLAN: 10})
		must(n.t, n.Renew(-time.Hour))
		capture := n.a.Capture(unix.ETH_P_IP, unix.ETH_P_IPV6)
		stream := data(n.group)
		frames := [][]byte{
			data(groupOf(f, 2)), sentTo(broadcast, stream), sentTo(n.a.MAC, stream), sentTo(wire.MulticastMAC(groupOf(f, 2)), stream),
			packet(sourceOf(f, 0), n.group, [...]byte{unix.IPPROTO_IGMP, unix.IPPROTO_ICMPV6}[f], make([]byte, 16)), stream[:30], stream,
		}
		for _, message := range controlMessages(f) {
			frames = append(frames, build(n.t, message))
		}
		for _, frame := range frames {
			n.source.Inject(lab.Tag(frame, lab.Dot1Q, sourceVLAN))
		}
		n.Lab.Settle()
		got := slices.DeleteFunc(capture.Take(), func(frame []byte) bool { return wire.MAC(frame[6:12]) != senderMAC })
		if len(got) != 1 || !slices.Equal(got[0], stream) {
			n.t.Errorf("got %x, want only %x", got, stream)
		}
	})
}

func TestOverlappingProgramsCopyOnce(t *testing.T) {
	eachCopying(t, func(n copying, f wire.Family) {
		n.set(Copy{VLAN: 20, Tagged: true})
		second := copying{&network{Programs: loadIn(n.t, n.Namespace), Bridge: n.Bridge, t: n.t}, n.group}
		second.configure(n.source, PortConfig{VLANFiltering: true, SourceVLAN: sourceVLAN})
		second.set(Copy{VLAN: 20, Tagged: true})
		must(n.t, n.Do(func() error { return second.Attach(n.Index("wan"), PortDevice, nil) }))
		n.copied("with both", n.frame(sourceOf(f, 1), sourceVLAN), 20)
		n.set()
		n.copied("with the second alone", n.frame(sourceOf(f, 1), sourceVLAN), 20)
	})
}

func TestAFullMapOfCopiesStillTakesChanges(t *testing.T) {
	r := newRig(t, func(spec *ebpf.CollectionSpec) { spec.Maps["copies"].MaxEntries = 2 })
	group := groupOf(wire.IPv4, 1)
	filtered := []Copy{{Port: testPort, VLAN: 10, Sources: sources(wire.IPv4, 0, 1)}}
	must(t, r.SetCopies(testBridge, group, filtered))
	if err := r.SetCopies(testBridge, groupOf(wire.IPv4, 2), filtered); !errors.Is(err, ErrFull) {
		t.Errorf("a third entry: %v", err)
	}
	filtered[0].VLAN = 20
	must(t, r.SetCopies(testBridge, group, filtered), r.RemoveBridge(testBridge))
	if n := entries(t, r.maps.Copies); n != 0 || MaxCopies != tcCopyConstantMAX_COPIES {
		t.Errorf("%d entries are left, and C has room for %d copies", n, tcCopyConstantMAX_COPIES)
	}
}
