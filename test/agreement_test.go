package test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os/exec"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/wire"
)

// tablesAgree compares the ports' entries. The kernel keeps the bridge device's own by itself.
func (n *network) tablesAgree(d *daemon) error {
	var kernel, engine []string
	for _, entry := range n.kernelMDB() {
		if entry.Port != n.Name {
			kernel = append(kernel, entry.Port+" "+entry.Group+entry.Source)
		}
	}
	for _, row := range show[view.Membership](d, "mdb") {
		if row.Port != n.Name {
			engine = append(engine, row.Port+" "+row.Group.String())
		}
	}
	slices.Sort(kernel)
	slices.Sort(engine)
	if !slices.Equal(kernel, engine) {
		return fmt.Errorf("the kernel has\n%q\nand snoopd\n%q", kernel, engine)
	}
	return nil
}

// repeatLeaves is for a listener whose leave was lost before its first answer, and which is therefore kept for deaf.
func (n *network) repeatLeaves(d *daemon, h *lab.Host, groups uint16, hasLeft func(group uint16) bool) {
	for _, row := range show[view.Host](d, "hosts") {
		for group := uint16(1); group <= groups; group++ {
			if row.Port == h.Name && row.Group == n.flowTo(group).Group && !row.Answered && hasLeft(group) {
				h.Send(olderLeaveOf(row.Group))
			}
		}
	}
}

// awaitHeard repeats a report of a spare group until snoopd itself has read it.
func (n *network) awaitHeard(d *daemon, h *lab.Host, spare netip.Addr) {
	n.t.Helper()
	n.eventually(func() error {
		if h.Send(olderReport(spare)); len(show[view.Host](d, "hosts", "--group", spare.String())) == 0 {
			return fmt.Errorf("snoopd does not hear %s", h)
		}
		return nil
	})
}

func TestTheKernelsTableEqualsTheEnginesAfterRandomOperations(t *testing.T) {
	const groups, rounds, operations = 6, 5, 25
	scenario(t, func(n *network) {
		random := rand.New(rand.NewPCG(1, uint64(n.family)))
		hosts := []*lab.Host{n.host("lan1"), n.host("lan2"), n.host("lan3")}
		hosts[0].ForceVersion(n.family, wire.IGMPv2)
		router := n.querier("wan")
		d, bridge := n.start(), labtest.Program(n.t, "bridge")

		type join struct {
			host  int
			group uint16
		}
		listeners, oneSource := map[join]*lab.Listener{}, map[join]bool{}
		operate := func() {
			w := join{random.IntN(len(hosts)), uint16(1 + random.IntN(groups))}
			h, flow := hosts[w.host], n.fromSource(n.flowTo(w.group), 1)
			switch choice := random.IntN(10); {
			case choice == 0:
				// It fails if there is no such entry.
				execute(n.t, n.Namespace, exec.Command(bridge, "mdb", "del", "dev", n.Name, "port", h.Name, "grp", flow.Group.String()))
			case choice == 1:
				n.SetPort(h.Name, lab.State, lab.Listening)
				n.SetPort(h.Name, lab.State, lab.Forwarding)
			case listeners[w] != nil:
				listeners[w].Leave()
				delete(listeners, w)
			case choice < 5 && w.host != 0:
				listeners[w], oneSource[w] = h.JoinInclude(flow.Group, flow.Source), true
			default:
				listeners[w], oneSource[w] = h.Join(flow.Group), false
			}
		}
		upsets := [rounds]struct{ begin, end func() }{
			{func() {}, func() {}},
			{d.kill, d.start},
			{func() { d.run("clear") }, func() {}},
			{func() {
				d.hang()
				time.Sleep(1200 * time.Millisecond) // the lease
			}, func() { d.Signal(syscall.SIGCONT) }},
			{func() { n.RemovePort(hosts[1].Name); n.AddPort(hosts[1].Name) }, func() {}},
		}
		for _, upset := range upsets {
			upset.begin()
			for range operations {
				operate()
			}
			upset.end()
			n.eventually(func() error { return n.tablesAgree(d) })
		}

		// Until the port that came back is heard, snoopd adopts what the kernel learns there, even after a clear.
		n.awaitHeard(d, hosts[1], n.flowTo(groups+1).Group)
		n.eventually(func() error { return n.tablesAgree(d) })
		for i, h := range hosts {
			n.repeatLeaves(d, h, groups, func(group uint16) bool { return listeners[join{i, group}] == nil })
		}
		// Some leaves were lost on purpose, and would take a membership interval to show.
		d.run("clear")
		for group := uint16(1); group <= groups; group++ {
			for source := uint16(1); source <= 2; source++ {
				to := []*lab.Host{router}
				for w := range listeners {
					if w.group == group && (source == 1 || !oneSource[w]) {
						to = append(to, hosts[w.host])
					}
				}
				n.await(n.fromSource(n.flowTo(group), source), to...)
			}
		}
		n.eventually(func() error { return n.tablesAgree(d) })
	})
}
