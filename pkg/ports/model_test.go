package ports

import (
	"cmp"
	"maps"
	"runtime"
	"slices"
	"testing"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/snoopd/snoopd/pkg/mdb"
)

const testBridge = 1

func message(kind uint16, body ...[]byte) []byte {
	all := slices.Concat(body...)
	return slices.Concat(nl.Uint32Attr(uint32(unix.SizeofNlMsghdr+len(all))), nl.Uint16Attr(kind), make([]byte, 10), all)
}

func linkMessage(index int, attributes ...*nl.RtAttr) []byte {
	header := nl.NewIfInfomsg(unix.AF_UNSPEC)
	header.Index, header.Flags = int32(index), unix.IFF_UP|unix.IFF_RUNNING
	body := slices.Clone(header.Serialize())
	for _, a := range attributes {
		body = append(body, a.Serialize()...)
	}
	return body
}

func bridgeMessage() []byte {
	info := nl.NewRtAttr(unix.IFLA_LINKINFO, nil)
	info.AddRtAttr(unix.IFLA_INFO_KIND, nl.ZeroTerminated(kindBridge))
	info.AddRtAttr(unix.IFLA_INFO_DATA, nil).AddRtAttr(unix.IFLA_BR_VLAN_FILTERING, []byte{1})
	return linkMessage(testBridge, info)
}

func portMessage(index int, state State) []byte {
	info := nl.NewRtAttr(unix.IFLA_LINKINFO, nil)
	info.AddRtAttr(unix.IFLA_INFO_SLAVE_KIND, nl.ZeroTerminated(kindBridge))
	info.AddRtAttr(unix.IFLA_INFO_SLAVE_DATA, nil).AddRtAttr(unix.IFLA_BRPORT_STATE, []byte{byte(state)})
	return linkMessage(index, nl.NewRtAttr(unix.IFLA_MASTER, nl.Uint32Attr(testBridge)), info)
}

func vlanMessage(index int, first, last, flags uint16) []byte {
	entry := nl.NewRtAttr(vlanEntry, nil)
	entry.AddRtAttr(vlanEntryInfo, (&nl.BridgeVlanInfo{Flags: flags, Vid: first}).Serialize())
	entry.AddRtAttr(vlanEntryRange, nl.Uint16Attr(last))
	return append(vlanRequest(index), entry.Serialize()...)
}

// modelWithPorts has forwarding ports from index 2 up, and no pending event.
func modelWithPorts(count int) *model {
	m := newModel()
	m.apply(unix.RTM_NEWLINK, bridgeMessage())
	for i := range count {
		m.apply(unix.RTM_NEWLINK, portMessage(2+i, Forwarding))
	}
	takeEvents(m)
	return m
}

func takeEvents(m *model) []Event {
	m.publish()
	events := m.events
	m.events = nil
	return events
}

func TestTheRestOfARangeThatBeginsWithThePVIDIsTakenFromTheLink(t *testing.T) {
	const port, pvid, untagged = 2, nl.BRIDGE_VLAN_INFO_PVID, nl.BRIDGE_VLAN_INFO_UNTAGGED
	const begin, end = nl.BRIDGE_VLAN_INFO_RANGE_BEGIN, nl.BRIDGE_VLAN_INFO_RANGE_END
	type infos = []nl.BridgeVlanInfo
	info := func(flags, id uint16) nl.BridgeVlanInfo { return nl.BridgeVlanInfo{Flags: flags, Vid: id} }
	for name, c := range map[string]struct {
		dumped []uint16 // beside the PVID, 10
		link   infos
		want   []uint16
	}{
		"nothing follows":      {[]uint16{12, 13}, infos{info(pvid, 10), info(begin, 12), info(end, 13)}, []uint16{10, 12, 13}},
		"one":                  {[]uint16{20, 21}, infos{info(pvid, 10), info(0, 11), info(begin, 20), info(end, 21)}, []uint16{10, 11, 20, 21}},
		"a range":              {[]uint16{5}, infos{info(0, 5), info(pvid, 10), info(begin, 11), info(end, 13)}, []uint16{5, 10, 11, 12, 13}},
		"up to other options":  {[]uint16{13}, infos{info(pvid, 10), info(begin, 11), info(end, 14)}, []uint16{10, 11, 12, 13}},
		"a kernel that is fit": {[]uint16{11, 12}, infos{info(pvid, 10), info(begin, 11), info(end, 12)}, []uint16{10, 11, 12}},
		"one added since":      {nil, infos{info(pvid, 10), info(untagged, 11)}, []uint16{10}},
	} {
		m := modelWithPorts(1)
		m.apply(unix.RTM_NEWVLAN, vlanMessage(port, 10, 10, pvid))
		for _, id := range c.dumped {
			m.apply(unix.RTM_NEWVLAN, vlanMessage(port, id, id, 0))
		}
		spec := nl.NewRtAttr(unix.IFLA_AF_SPEC, nil)
		for _, info := range c.link {
			spec.AddRtAttr(nl.IFLA_BRIDGE_VLAN_INFO, info.Serialize())
		}
		m.applyHiddenVLANs(linkMessage(port, spec))
		var want []VLAN
		for _, id := range c.want {
			want = append(want, VLAN{ID: id, PVID: id == 10})
		}
		if got := m.devices[port].vlans; !slices.Equal(got, want) {
			t.Errorf("%s: the VLANs are %v, want %v", name, got, want)
		}
	}
}

func TestChangesToManyPortsAndVLANsShareOneSnapshot(t *testing.T) {
	m := modelWithPorts(1000)
	for i := range 1000 {
		m.apply(unix.RTM_NEWVLAN, vlanMessage(2, uint16(i+1), 0, 0))
		m.apply(unix.RTM_NEWLINK, portMessage(3+i, Blocking))
	}
	events := takeEvents(m)
	if len(events) != 1 || len(events[0].Bridge.Port(2).VLANs) != 1000 || events[0].Bridge.Port(1002).State != Blocking {
		t.Errorf("got %d events, want one with all changes", len(events))
	}
}

func TestVLANThatComesAndGoesIsSeen(t *testing.T) {
	m := modelWithPorts(1)
	for _, kind := range []uint16{unix.RTM_NEWVLAN, unix.RTM_DELVLAN, unix.RTM_NEWVLAN} {
		m.apply(kind, vlanMessage(2, 7, 9, 0))
	}
	var counts []int
	for _, e := range takeEvents(m) {
		counts = append(counts, len(e.Bridge.Port(2).VLANs))
	}
	if want := []int{3, 0, 3}; !slices.Equal(counts, want) {
		t.Errorf("VLANs per snapshot: %v, want %v", counts, want)
	}
}

func TestVLANRangesAgreeWithAMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m, want := modelWithPorts(1), map[uint16]VLAN{}
		for range 20 {
			first := rapid.Uint16Range(1, 12).Draw(t, "first")
			last := first + rapid.Uint16Range(0, 4).Draw(t, "more")
			kind := rapid.SampledFrom([]uint16{unix.RTM_NEWVLAN, unix.RTM_DELVLAN}).Draw(t, "kind")
			isPVID := kind == unix.RTM_NEWVLAN && first == last
			var flags uint16
			if isPVID {
				flags = nl.BRIDGE_VLAN_INFO_PVID
				for id := range want {
					want[id] = VLAN{ID: id}
				}
			}
			for id := first; id <= last; id++ {
				if want[id] = (VLAN{ID: id, PVID: isPVID}); kind == unix.RTM_DELVLAN {
					delete(want, id)
				}
			}
			earlier := m.snapshot(testBridge).Port(2).VLANs
			kept := slices.Clone(earlier)
			m.apply(kind, vlanMessage(2, first, last, flags))
			sorted := slices.SortedFunc(maps.Values(want), func(a, b VLAN) int { return cmp.Compare(a.ID, b.ID) })
			if got := m.snapshot(testBridge).Port(2).VLANs; !slices.Equal(got, sorted) {
				t.Fatalf("got %v, want %v", got, sorted)
			}
			if !slices.Equal(earlier, kept) {
				t.Fatal("an earlier snapshot changed")
			}
		}
	})
}

func TestTrunksThatAreAlikeShareTheirVLANs(t *testing.T) {
	const trunks, oneList = 48, maxVLAN * 12
	m := modelWithPorts(trunks)
	allocatedFor := func(first, last, flags uint16) uint64 {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		for i := range trunks {
			m.apply(unix.RTM_NEWVLAN, vlanMessage(2+i, first, last, flags))
		}
		runtime.ReadMemStats(&after)
		takeEvents(m)
		return after.TotalAlloc - before.TotalAlloc
	}
	if bytes := allocatedFor(1, maxVLAN, 0); bytes > 5*oneList {
		t.Errorf("giving %d ports every VLAN allocates %d bytes; one list has %d", trunks, bytes, oneList)
	}
	if bytes := allocatedFor(7, 7, nl.BRIDGE_VLAN_INFO_PVID); bytes > 2*oneList {
		t.Errorf("changing one VLAN on each allocates %d bytes", bytes)
	}
	if bytes := allocatedFor(9, 9, 0); bytes > oneList/2 {
		t.Errorf("news that changes nothing allocates %d bytes", bytes)
	}

	m.apply(unix.RTM_DELVLAN, vlanMessage(2, 7, 7, 0))
	if b := m.snapshot(testBridge); pvid(b.Port(2).VLANs) != 0 || pvid(b.Port(3).VLANs) != 7 || len(b.Port(3).VLANs) != maxVLAN {
		t.Error("a change to one port has reached another")
	}
}

func routerModeMessage(index int, vlan uint16, mode mdb.RouterMode) []byte {
	entry := nl.NewRtAttr(vlanEntry, nil)
	entry.AddRtAttr(vlanEntryInfo, (&nl.BridgeVlanInfo{Vid: vlan}).Serialize())
	entry.AddRtAttr(vlanEntryRouter, []byte{byte(mode)})
	return append(vlanRequest(index), entry.Serialize()...)
}

func TestRouterModesInManyVLANsShareOneSnapshot(t *testing.T) {
	m := modelWithPorts(2)
	m.apply(unix.RTM_NEWVLAN, vlanMessage(2, 1, maxVLAN, 0))
	m.apply(unix.RTM_NEWVLAN, vlanMessage(3, 1, maxVLAN, 0))
	takeEvents(m)
	for vlan := range uint16(100) {
		m.apply(unix.RTM_NEWVLAN, routerModeMessage(2, vlan+1, mdb.RouterPermanent))
		m.apply(unix.RTM_NEWVLAN, routerModeMessage(3, vlan+1, mdb.RouterPermanent))
	}
	events := takeEvents(m)
	if len(events) != 1 {
		t.Fatalf("got %d events, want one", len(events))
	}
	if one, other := events[0].Bridge.Port(2).VLANs, events[0].Bridge.Port(3).VLANs; one[99].Router != mdb.RouterPermanent || &one[0] != &other[0] {
		t.Errorf("the ports have %v and %v, and should share one list", one[99], other[99])
	}
}

func TestEveryRouterModeThatAVLANHadIsSeen(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		type place struct{ port, vlan int }
		const absent = mdb.RouterMode(9)
		m := modelWithPorts(2)
		want, got := map[place][]mdb.RouterMode{}, map[place][]mdb.RouterMode{}
		note := func(history map[place][]mdb.RouterMode, at place, mode mdb.RouterMode) {
			if len(history[at]) > 0 || mode != absent {
				history[at] = slices.Compact(append(history[at], mode))
			}
		}
		for range 30 {
			at := place{rapid.IntRange(2, 3).Draw(t, "port"), rapid.IntRange(1, 3).Draw(t, "VLAN")}
			mode := rapid.SampledFrom([]mdb.RouterMode{mdb.RouterAuto, mdb.RouterPermanent, mdb.RouterDisabled, absent}).Draw(t, "mode")
			if note(want, at, mode); mode == absent {
				m.apply(unix.RTM_DELVLAN, vlanMessage(at.port, uint16(at.vlan), 0, 0))
			} else {
				m.apply(unix.RTM_NEWVLAN, routerModeMessage(at.port, uint16(at.vlan), mode))
			}
		}
		for _, e := range takeEvents(m) {
			for at := range want {
				vlans, mode := e.Bridge.Port(at.port).VLANs, absent
				if i, found := searchVLAN(vlans, uint16(at.vlan)); found {
					mode = vlans[i].Router
				}
				note(got, at, mode)
			}
		}
		if !maps.EqualFunc(got, want, slices.Equal) {
			t.Fatalf("the events show %v, want %v", got, want)
		}
	})
}

func TestOnlyNewsOfStationsAndRemoteEndsLeavesTheKernel(t *testing.T) {
	filter, err := bpf.NewVM(notificationFilter(false))
	if err != nil {
		t.Fatal(err)
	}
	entry := func(state uint16, flags uint8) []byte { return fdbRequest(2, state, flags, 1, [6]byte{2}) }
	for name, tc := range map[string]struct {
		kind   uint16
		body   []byte
		passes bool
	}{
		"a link":               {unix.RTM_NEWLINK, portMessage(2, Forwarding), true},
		"a tc filter":          {unix.RTM_NEWTFILTER, make([]byte, nl.SizeofTcMsg), true},
		"a qdisc":              {unix.RTM_NEWQDISC, make([]byte, nl.SizeofTcMsg), false},
		"a station":            {unix.RTM_NEWNEIGH, entry(unix.NUD_REACHABLE, 0), true},
		"a station that ages":  {unix.RTM_DELNEIGH, entry(unix.NUD_STALE, 0), false},
		"a port's own address": {unix.RTM_NEWNEIGH, entry(unix.NUD_PERMANENT, 0), false},
		"a remote end":         {unix.RTM_NEWNEIGH, entry(unix.NUD_PERMANENT|unix.NUD_NOARP, unix.NTF_SELF), true},
		"a remote end gone":    {unix.RTM_DELNEIGH, entry(unix.NUD_PERMANENT, unix.NTF_SELF), true},
		"ARP":                  {unix.RTM_NEWNEIGH, append([]byte{unix.AF_INET}, entry(unix.NUD_REACHABLE, 0)[1:]...), false},
	} {
		if n, err := filter.Run(message(tc.kind, tc.body)); err != nil || (n != 0) != tc.passes {
			t.Errorf("%s: the filter keeps %d bytes, with the error %v", name, n, err)
		}
	}
}

// FuzzNotifications checks that the latest event always tells the model's state.
func FuzzNotifications(f *testing.F) {
	one := nl.Uint32Attr(1)
	f.Add(slices.Concat(message(unix.RTM_DELLINK, bridgeMessage()), message(unix.RTM_NEWLINK, bridgeMessage())))
	f.Add(message(unix.RTM_NEWLINK, portMessage(3, Blocking)))
	f.Add(message(unix.RTM_NEWVLAN, vlanMessage(2, 1, maxVLAN, 0)))
	f.Add(message(unix.RTM_NEWADDR, []byte{unix.AF_INET, 24, 0, 0}, one, nl.NewRtAttr(unix.IFA_LOCAL, []byte{192, 0, 2, 1}).Serialize()))
	f.Add(message(unix.RTM_NEWNETCONF, []byte{unix.AF_INET, 0, 0, 0},
		nl.NewRtAttr(netconfIndex, one).Serialize(), nl.NewRtAttr(netconfMulticastForwarding, one).Serialize()))
	f.Add(message(unix.RTM_NEWNEIGH, fdbRequest(2, unix.NUD_REACHABLE, 0, 1, [6]byte{2}), nl.NewRtAttr(unix.NDA_MASTER, one).Serialize()))
	f.Fuzz(func(t *testing.T, datagram []byte) {
		m := modelWithPorts(2)
		told := m.snapshot(testBridge)
		for kind, body := range messages(slices.Clone(datagram)) {
			m.apply(kind, body)
		}
		for _, e := range takeEvents(m) {
			if e.Bridge != nil && e.Bridge.Index == testBridge {
				if told = e.Bridge; e.Gone {
					told = nil
				}
			}
		}
		if now := m.snapshot(testBridge); (now == nil) != (told == nil) || now != nil && !now.equal(told) {
			t.Errorf("events tell %+v, the model holds %+v", told, now)
		}
	})
}

func BenchmarkPortChangeAmong1000PortsWith1000VLANs(b *testing.B) {
	m := modelWithPorts(1000)
	for i := range 1000 {
		m.apply(unix.RTM_NEWVLAN, vlanMessage(2+i, 1, 1000, 0))
	}
	changes := [][]byte{portMessage(500, Blocking), portMessage(500, Forwarding)}
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		m.apply(unix.RTM_NEWLINK, changes[i%2])
		takeEvents(m)
	}
}
