package view

import (
	"cmp"
	"net/netip"
	"strings"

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

func (s *Sample) name(d *names.Directory) {
	for i := range s.Flows {
		s.Flows[i].GroupName = d.Group(s.Flows[i].Group)
	}
}

// NameAnswers is NameAll for answers, which do not repeat the question.
func NameAnswers(q Question, answers []Answer, d *names.Directory) {
	for i := range answers {
		a := &answers[i]
		a.GroupName, a.SourceName = d.Group(q.Group), d.Host(q.Source, "")
		for j, s := range a.Stations {
			a.Stations[j].HostName = d.Host(s.Address, s.MAC)
		}
	}
}

// namedReason puts each station's name after its address. Stations that share one, such as 0.0.0.0, take turns.
func (a *Answer) namedReason() string {
	words, used := strings.Split(a.Reason, " "), make([]bool, len(a.Stations))
	for i, word := range words {
		address := strings.TrimRight(word, ",;")
		for j, s := range a.Stations {
			if !used[j] && s.Address.String() == address {
				words[i], used[j] = withName(address, s.HostName)+word[len(address):], true
				break
			}
		}
	}
	return strings.Join(words, " ")
}

func withName(address, name string) string {
	if name == "" {
		return address
	}
	return address + " (" + name + ")"
}

// clip shortens a name to a width on the terminal.
func clip(name string, width int) string {
	for runes := []rune(name); textWidth(name) > width && len(runes) > 0; {
		runes = runes[:len(runes)-1]
		name = string(runes) + "…"
	}
	return name
}

// addHost says "host", so that a station's name cannot pass for another note.
func (n *notes) addHost(name string) { n.addIf(name != "", "host "+name) }
