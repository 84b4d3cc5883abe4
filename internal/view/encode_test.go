package view

import (
	"encoding/json"
	"net/netip"
	"reflect"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// rareBridge has what the other bridges lack, so that together they set every field of a row.
func rareBridge() *Bridge {
	m := member(wan, 4094, "239.9.9.9", "192.0.2.9", wire.IGMPv1, snoop.Include, addr("192.0.2.1"))
	m.Mapped, m.LeaveDelayed = true, true
	m.Listeners = append(m.Listeners, snoop.Listener{MAC: wire.MAC{0xfe, 0xdc, 0xba, 9, 8, 7}, KeptAlive: true})
	return &Bridge{
		Name: "<\"\\\xff>", Now: now, PortName: portName,
		Engine: fakeEngine{memberships: []snoop.Membership{m, member(lan2, 1, "ff3e::1", "::", wire.MLDv1, snoop.Exclude)}},
		RemoteEnds: map[snoop.PortID]RemoteEnds{
			wan:  func(uint16, netip.Addr) []netip.Addr { return []netip.Addr{addr("10.0.0.1"), addr("2001:db8::2")} },
			lan2: func(uint16, netip.Addr) []netip.Addr { return nil },
		},
	}
}

func checkEncoding[R Row](t *testing.T, table *Table[R]) {
	set := map[string]bool{"GroupName": true, "HostName": true} // those are the client's
	for _, f := range []Filter{{}, {Bridge: "br0"}, {Port: "lan2"}, {VLAN: new(uint16(10))}, {Group: netip.MustParsePrefix("ff00::/8")}} {
		var got, want []string
		for _, b := range append(bridges(t), rareBridge()) {
			for row := range table.Rows(b, f) {
				object, _ := json.Marshal(row)
				want = append(want, string(object))
				for field, value := range reflect.ValueOf(row).Fields() {
					set[field.Name] = set[field.Name] || !value.IsZero()
				}
			}
			_ = table.Encode(b, f, func(object []byte) error {
				got = append(got, string(object))
				return nil
			})
		}
		if diff := cmp.Diff(want, got); diff != "" || len(got) == 0 {
			t.Errorf("%s with %+v has %d rows:\n%s", table.Name, f, len(got), diff)
		}
	}
	for name, isSet := range set {
		if !isSet {
			t.Errorf("no row of %s sets %s, so the encoder may lack it", table.Name, name)
		}
	}
}

func TestTheEncoderAgreesWithEncodingJSON(t *testing.T) {
	checkEncoding(t, MDB)
	checkEncoding(t, Hosts)
}

// largeBridge has each of its groups on two ports.
func largeBridge(groups int) *Bridge {
	var e fakeEngine
	for i := range 2 * groups {
		m := member(lan2+snoop.PortID(i%2), 0, "232.0.0.0", "192.0.2.2", wire.IGMPv3, snoop.Include, addr("192.0.2.1"))
		m.Group = netip.AddrFrom4([4]byte{232, 0, byte(i >> 9), byte(i >> 1)})
		e.memberships = append(e.memberships, m)
	}
	names := []string{lan2: "lan2", lan10: "lan10"}
	return &Bridge{Name: "br0", Now: now, Engine: e, PortName: func(id snoop.PortID) string { return names[id] }}
}

func TestALargeTableIsEncodedWithoutGarbage(t *testing.T) {
	b := largeBridge(5000)
	for _, encode := range []func(*Bridge, Filter, func([]byte) error) error{MDB.Encode, Hosts.Encode} {
		if n := testing.AllocsPerRun(1, func() { _ = encode(b, Filter{}, func([]byte) error { return nil }) }); n > 100 {
			t.Errorf("%v allocations for 10,000 rows", n)
		}
	}
}

func TestStatusCountsMoreGroupsThanItExpects(t *testing.T) {
	var s Status
	if s.countMembers(largeBridge(5000).Engine, 10); s.Memberships != 10_000 || s.Groups != 5000 || s.Listeners != 2 {
		t.Errorf("%d memberships, %d groups and %d listeners", s.Memberships, s.Groups, s.Listeners)
	}
}
