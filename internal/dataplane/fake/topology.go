package fake

import (
	"maps"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

// Index is that of the bridges which Bridge describes.
const Index = 1

// Bridge describes br0, up, with some ports in the order of their indexes. It filters VLANs if they have any.
func Bridge(members ...ports.Port) *ports.Bridge {
	b := &ports.Bridge{Index: Index, Name: "br0", MAC: wire.MAC{2, 0, 0, 0, 0, Index}, MTU: 1500, Up: true, VLANProtocol: unix.ETH_P_8021Q, Router: mdb.RouterAuto, Ports: members}
	b.Interfaces = []ports.Interface{{Index: Index, MAC: b.MAC}}
	if b.VLANFiltering = len(members[0].VLANs) > 0; b.VLANFiltering {
		b.VLANs = []ports.VLAN{{ID: 1, PVID: true, Untagged: true, State: ports.Forwarding, Router: mdb.RouterAuto}}
		b.Interfaces[0].VLAN = 1
	}
	return b
}

// Port describes a port that forwards, tagged in some VLANs in ascending order.
func Port(index int, name string, vlans ...uint16) ports.Port {
	p := ports.Port{Index: index, Name: name, State: ports.Forwarding, Learning: true, Router: mdb.RouterAuto}
	for _, id := range vlans {
		p.VLANs = append(p.VLANs, ports.VLAN{ID: id, State: ports.Forwarding, Router: mdb.RouterAuto})
	}
	return p
}

// topology is copied before it is changed, since a snapshot never changes.
type topology struct {
	bridge *ports.Bridge
	// private holds the devices whose VLANs no snapshot shares. It is nil while one shares the bridge itself.
	private map[int]bool
	changed bool
}

// Topology returns a snapshot.
func (t *topology) Topology() *ports.Bridge {
	t.private = nil
	return t.bridge
}

func (t *topology) edit() *ports.Bridge {
	if t.changed = true; t.private == nil {
		bridge := *t.bridge
		bridge.Ports = slices.Clone(bridge.Ports)
		t.bridge, t.private = &bridge, map[int]bool{}
	}
	return t.bridge
}

// editDevice returns where a port, or the bridge device, has its mode and its VLANs.
func (t *topology) editDevice(index int) (*mdb.RouterMode, *[]ports.VLAN) {
	b := t.edit()
	mode, vlans := &b.Router, &b.VLANs
	if p := b.Port(index); p != nil {
		mode, vlans = &p.Router, &p.VLANs
	}
	if !t.private[index] {
		*vlans, t.private[index] = slices.Clone(*vlans), true
	}
	return mode, vlans
}

func searchVLAN(vlans []ports.VLAN, id uint16) (int, bool) {
	return slices.BinarySearchFunc(vlans, id, func(v ports.VLAN, id uint16) int { return int(v.ID) - int(id) })
}

// port is several times as quick as Bridge.Port on a few ports, and tests ask after every write.
func (t *topology) port(index int) *ports.Port {
	for i := range t.bridge.Ports {
		if p := &t.bridge.Ports[i]; p.Index == index {
			return p
		}
	}
	return nil
}

func (t *topology) exists(index int) bool { return index == t.bridge.Index || t.port(index) != nil }

func (t *topology) isMember(at plan.PortVLAN) bool {
	vlans := t.bridge.VLANs
	if p := t.bridge.Port(at.Port); p != nil {
		vlans = p.VLANs
	}
	_, found := searchVLAN(vlans, at.VLAN)
	return found
}

func (t *topology) carries(index int, vlan uint16) bool {
	_, ok := t.bridge.TagFor(t.port(index), vlan)
	return ok && t.exists(index)
}

func (k *Kernel) addVLANs(p *ports.Port) {
	k.routers[plan.PortVLAN{Port: p.Index}] = router{mode: p.Router}
	for _, v := range p.VLANs {
		k.addVLAN(p.Index, v)
	}
}

func (k *Kernel) addVLAN(index int, v ports.VLAN) {
	if _, exists := k.contexts[v.ID]; !exists {
		k.contexts[v.ID] = context{Settings: defaults}
	}
	if v.Router != mdb.RouterAuto {
		k.routers[plan.PortVLAN{Port: index, VLAN: v.ID}] = router{mode: v.Router}
	}
}

// AddPort adds a port whose index is the highest so far.
func (k *Kernel) AddPort(p ports.Port) {
	b := k.edit()
	b.Ports = append(b.Ports, p)
	k.addVLANs(&p)
}

// DeletePort deletes a port's device.
func (k *Kernel) DeletePort(index int) {
	k.deleteEntries(func(port int, _ entry) bool { return port == index })
	maps.DeleteFunc(k.routers, func(at plan.PortVLAN, _ router) bool { return at.Port == index })
	k.deleteMACsOf(index)
	delete(k.hooks, index)
	b := k.edit()
	b.Ports = slices.DeleteFunc(b.Ports, func(p ports.Port) bool { return p.Index == index })
}

// ChangePort changes a port's flags or its state, but not its VLANs or its router mode.
func (k *Kernel) ChangePort(index int, change func(*ports.Port)) {
	p := k.edit().Port(index)
	if change(p); p.State == ports.Disabled {
		k.stopSnooping(func(port int) bool { return port == index })
	}
}

// FilterVLANs turns VLAN filtering on, with every device in one VLAN. The entries stay in VLAN 0.
func (k *Kernel) FilterVLANs(vlan uint16) {
	b := k.edit()
	b.VLANFiltering, b.VLANs = true, Port(Index, b.Name, vlan).VLANs
	k.addVLAN(b.Index, b.VLANs[0])
	for i := range b.Ports {
		b.Ports[i].VLANs = slices.Clone(b.VLANs)
		k.addVLANs(&b.Ports[i])
	}
}

// stopSnooping ends all that is temporary on some ports.
func (k *Kernel) stopSnooping(on func(port int) bool) {
	k.deleteEntries(func(port int, e entry) bool { return on(port) && !e.permanent })
	for at, r := range k.routers {
		if on(at.Port) {
			r.until = [2]time.Time{}
			k.storeRouter(at, r)
		}
	}
}

// JoinVLAN implements dataplane.Options.
func (p *Process) JoinVLAN(vlan uint16) error {
	k := p.kernel
	return p.do(Call{Name: "JoinVLAN", VLAN: vlan}, func() error {
		i, member := searchVLAN(k.bridge.VLANs, vlan)
		if member {
			return unix.EEXIST
		}
		v := ports.VLAN{ID: vlan, State: ports.Forwarding, Router: k.router(plan.PortVLAN{Port: k.bridge.Index, VLAN: vlan}).mode}
		_, vlans := k.editDevice(k.bridge.Index)
		*vlans = slices.Insert(*vlans, i, v)
		k.addVLAN(k.bridge.Index, ports.VLAN{ID: vlan, Router: mdb.RouterAuto})
		return nil
	})
}

// LeaveVLAN implements dataplane.Options.
func (p *Process) LeaveVLAN(vlan uint16) error {
	k := p.kernel
	return p.do(Call{Name: "LeaveVLAN", VLAN: vlan}, func() error {
		if i, member := searchVLAN(k.bridge.VLANs, vlan); member {
			_, vlans := k.editDevice(k.bridge.Index)
			*vlans = slices.Delete(*vlans, i, i+1)
		}
		return nil
	})
}
