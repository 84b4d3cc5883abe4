package view

import (
	"cmp"
	"net/netip"

	"github.com/snoopd/snoopd/internal/names"
)

// Name fills in the names of a row's groups and stations, if it has any. That is
// for the client to do: the daemon reads no hosts or leases file.
func Name[R any](row *R, d *names.Directory) {
	if r, ok := any(row).(interface{ name(*names.Directory) }); ok {
		r.name(d)
	}
}

// NameAll names each row.
func NameAll[R any](rows []R, d *names.Directory) {
	for i := range rows {
		Name(&rows[i], d)
	}
}

func hostName(d *names.Directory, address *netip.Addr, mac string) string {
	return d.Host(*cmp.Or(address, &netip.Addr{}), mac)
}

func (m *Membership) name(d *names.Directory) { m.GroupName = d.Group(m.Group) }
func (r *Router) name(d *names.Directory)     { r.HostName = hostName(d, r.Address, "") }
func (q *Querier) name(d *names.Directory)    { q.HostName = hostName(d, q.Address, q.MAC) }

func (h *Host) name(d *names.Directory) {
	h.GroupName, h.HostName = d.Group(h.Group), hostName(d, h.Address, h.MAC)
}

func (e *Event) name(d *names.Directory) {
	e.GroupName, e.HostName = d.Group(e.Group), d.Host(e.Address, e.MAC)
}

// addHost says "host", so that a station's name cannot pass for another note.
func (n *notes) addHost(name string) { n.addIf(name != "", "host "+name) }
