package ports

import (
	"math"
	"net/netip"
	"slices"
	"sort"

	"github.com/vishvananda/netlink/nl"

	"github.com/snoopd/snoopd/internal/nlattr"
	"github.com/snoopd/snoopd/pkg/mdb"
)

// Tunnel is a VLAN of a VXLAN port with VLANTunnel, whose flood list tunnel keys can express:
// it has only unicast addresses, and none with a UDP port or a device of its own.
type Tunnel struct {
	VLAN uint16
	ID   uint32
	// Local is the device's own address, if it has one.
	Local   netip.Addr
	Remotes []mdb.Remote
}

// FindTunnel looks for a VLAN in a sorted list. It returns the zero Tunnel if that has none.
func FindTunnel(tunnels []Tunnel, vlan uint16) Tunnel {
	if i := sort.Search(len(tunnels), func(i int) bool { return tunnels[i].VLAN >= vlan }); i < len(tunnels) && tunnels[i].VLAN == vlan {
		return tunnels[i]
	}
	return Tunnel{}
}

func (l *link) sendsByKey() bool { return l.port.tunnel && l.vxlan.external }

func (d *device) tunnels(p *Port, protocol uint16) (found []Tunnel) {
	// The kernel keeps one tunnel key for each processor, which would change under a frame that waits in a queue.
	if !d.sendsByKey() || d.queues {
		return nil
	}
	for _, v := range p.VLANs {
		// The bridge gives no tunnel ID to a VLAN that leaves untagged.
		remotes := d.floods[v.Tunnel]
		if v.Tunnel != 0 && !v.Untagged && !p.Diverts(Tag{Protocol: protocol, VLAN: v.ID}) && len(remotes) > 0 && !slices.ContainsFunc(remotes, needsFDB) {
			found = append(found, Tunnel{v.ID, v.Tunnel, d.vxlan.local, remotes})
		}
	}
	return found
}

func needsFDB(r mdb.Remote) bool {
	return r.Port != 0 || r.Device != 0 || !r.Address.IsGlobalUnicast()
}

func sameTunnel(a, b Tunnel) bool {
	return a.VLAN == b.VLAN && a.ID == b.ID && a.Local == b.Local && slices.Equal(a.Remotes, b.Remotes)
}

func isQueue(qdisc nlattr.Value) bool { return qdisc.Text() != "noqueue" && qdisc.Text() != "noop" }

// followQdiscs waits for the first tunnel port, since a traffic shaper may change its qdisc many times a second.
func (w *Watcher) followQdiscs() error {
	if w.followsQdiscs || !w.model.sawTunnel {
		return nil
	}
	w.followsQdiscs = true
	return w.setFilter()
}

func (m *model) applyQdisc(body nlattr.Value, removed bool) {
	const index, parent, root = 4, 12, math.MaxUint32 // in a struct tcmsg
	if d := m.devices[body.After(index).Int()]; d != nil && d.vxlan.external && uint32(body.After(parent).Int()) == root {
		changed := d.link
		changed.queues = !removed && isQueue(body.After(nl.SizeofTcMsg).Find(nl.TCA_KIND))
		m.setLink(changed)
	}
}
