package ports

import (
	"reflect"
	"testing"
)

func TestClassifyFollowsTheIngressRules(t *testing.T) {
	const q, ad = 0x8100, 0x88a8
	vlans := []VLAN{{ID: 5, State: Blocking}, {ID: 10, PVID: true, Untagged: true, State: Forwarding}, {ID: 20, State: Forwarding}}
	hybrid, trunk := &Port{State: Forwarding, VLANs: vlans}, &Port{State: Forwarding, VLANs: vlans[2:]}
	learning := &Port{State: Learning, VLANs: vlans}
	plain := &Bridge{VLANProtocol: q}
	customer := &Bridge{VLANFiltering: true, VLANProtocol: q, VLANs: vlans[1:2]}
	provider := &Bridge{VLANFiltering: true, VLANProtocol: ad}
	for _, c := range []struct {
		name   string
		bridge *Bridge
		port   *Port
		tag    Tag
		vlan   uint16
		ok     bool
	}{
		{"no filtering, untagged", plain, hybrid, Tag{}, 0, true},
		{"no filtering, priority tag", plain, hybrid, Tag{q, 0, 5}, 0, true},
		{"no filtering, tagged", plain, hybrid, Tag{q, 10, 0}, 0, false},
		{"no filtering, port not forwarding", plain, learning, Tag{}, 0, false},
		{"untagged", customer, hybrid, Tag{}, 10, true},
		{"priority tag", customer, hybrid, Tag{q, 0, 5}, 10, true},
		{"tagged", customer, hybrid, Tag{q, 20, 0}, 20, true},
		{"tagged for an untagged VLAN", customer, hybrid, Tag{q, 10, 0}, 10, true},
		{"no member", customer, hybrid, Tag{q, 30, 0}, 0, false},
		{"VLAN blocked", customer, hybrid, Tag{q, 5, 0}, 0, false},
		{"no PVID", customer, trunk, Tag{}, 0, false},
		{"bridge device", customer, nil, Tag{}, 10, true},
		{"bridge device no member", customer, nil, Tag{q, 20, 0}, 0, false},
		{"service tag on 802.1Q", customer, hybrid, Tag{ad, 20, 0}, 0, false},
		{"service tag on 802.1ad", provider, hybrid, Tag{ad, 20, 0}, 20, true},
		{"customer tag on 802.1ad", provider, hybrid, Tag{q, 20, 0}, 0, false},
	} {
		if vlan, ok := c.bridge.Classify(c.port, c.tag); vlan != c.vlan || ok != c.ok {
			t.Errorf("%s: got %d, %t; want %d, %t", c.name, vlan, ok, c.vlan, c.ok)
		}
	}
	for vlan, want := range map[uint16]Tag{10: {}, 20: {ad, 20, 0}} {
		if tag, ok := provider.TagFor(hybrid, vlan); !ok || tag != want {
			t.Errorf("VLAN %d leaves with %v, %t; want %v", vlan, tag, ok, want)
		}
	}
}

// A field that the comparison missed would change without an event.
func TestSnapshotsDifferInEveryField(t *testing.T) {
	build := func() *Bridge { return &Bridge{Ports: []Port{{}}, Interfaces: []Interface{{}}} }
	for _, part := range []func(*Bridge) reflect.Value{
		func(b *Bridge) reflect.Value { return reflect.ValueOf(b).Elem() },
		func(b *Bridge) reflect.Value { return reflect.ValueOf(&b.Ports[0]).Elem() },
		func(b *Bridge) reflect.Value { return reflect.ValueOf(&b.Interfaces[0]).Elem() },
	} {
		for i := range part(build()).NumField() {
			b := build()
			name, field := part(b).Type().Field(i).Name, part(b).Field(i)
			if field.Kind() == reflect.Array {
				field = field.Index(0)
			}
			switch {
			case field.CanInt():
				field.SetInt(1)
			case field.CanUint():
				field.SetUint(1)
			case field.Kind() == reflect.Bool:
				field.SetBool(true)
			case field.Kind() == reflect.String:
				field.SetString("other")
			default:
				field.Set(reflect.MakeSlice(field.Type(), 2, 2))
			}
			if b.equal(build()) {
				t.Errorf("a change to %s goes unnoticed", name)
			}
		}
	}
	if !build().equal(build()) {
		t.Error("equal snapshots differ")
	}
}
