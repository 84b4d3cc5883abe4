package test

import (
	"encoding/json"
	"errors"
	"net/netip"
	"os/exec"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
)

// tool runs a program such as `bridge` beside the bridge, and returns its output.
func (n *network) tool(name string, args ...string) string {
	n.t.Helper()
	r := execute(n.t, n.Namespace, exec.Command(labtest.Program(n.t, name), args...))
	if r.status != 0 {
		n.t.Fatalf("%s %s: status %d: %s", name, strings.Join(args, " "), r.status, r.stderr)
	}
	return r.stdout
}

// A kernelEntry is a line of `bridge mdb`, which shares no code with snoopd.
type kernelEntry struct {
	Port     string `json:"port"`
	VLAN     uint16 `json:"vid"`
	Group    string `json:"grp"`
	Source   string `json:"src"`
	State    string `json:"state"`    // "temp" or "permanent"
	Protocol string `json:"protocol"` // "kernel" if the kernel learned it
}

func (n *network) kernelMDB() []kernelEntry {
	n.t.Helper()
	var tables []struct {
		MDB []kernelEntry `json:"mdb"`
	}
	output := n.tool("bridge", "-json", "-details", "mdb", "show", "dev", n.Name)
	if err := json.Unmarshal([]byte(output), &tables); err != nil || len(tables) != 1 {
		n.t.Fatalf("read `bridge mdb`: %v\n%s", err, output)
	}
	return tables[0].MDB
}

func (n *network) kernelEntries(port string, group netip.Addr) []kernelEntry {
	n.t.Helper()
	return slices.DeleteFunc(n.kernelMDB(), func(e kernelEntry) bool { return e.Port != port || e.Group != group.String() })
}

func (n *network) inKernel(port string, group netip.Addr) bool {
	n.t.Helper()
	return len(n.kernelEntries(port, group)) > 0
}

// A kernelState is what snoopd may change on a bridge, the MDB aside.
type kernelState struct {
	Settings map[string]uint64
	Routers  map[string]uint64           // mcast_router, by port
	Qdiscs   map[string][]string         // by interface
	Programs map[string][]ebpf.ProgramID // on TCX or clsact, by interface
}

func (n *network) kernelState() kernelState {
	n.t.Helper()
	state := kernelState{n.MulticastSettings(), map[string]uint64{}, map[string][]string{}, map[string][]ebpf.ProgramID{}}
	links, err := n.Netlink.LinkList()
	n.Lab.Check(err, "list the interfaces")
	bridge, tcx := n.Index(n.Name), n.hasTCX()
	for _, l := range links {
		name := l.Attrs().Name
		if l.Attrs().MasterIndex == bridge {
			state.Routers[name] = n.GetPort(name, lab.PortRouter)
		}
		qdiscs, err := n.Netlink.QdiscList(l)
		n.Lab.Check(err, "list the qdiscs of %s", name)
		for _, qdisc := range qdiscs {
			// Without TCX snoopd leaves its qdisc, empty: removing it would lose packets.
			if tcx || qdisc.Type() != "clsact" {
				state.Qdiscs[name] = append(state.Qdiscs[name], qdisc.Type())
			}
		}
		if ids := n.programsOn(l); ids != nil {
			state.Programs[name] = ids
		}
	}
	return state
}

func (n *network) programsOn(l netlink.Link) (ids []ebpf.ProgramID) {
	for _, parent := range []uint32{netlink.HANDLE_MIN_INGRESS, netlink.HANDLE_MIN_EGRESS} {
		filters, err := n.Netlink.FilterList(l, parent)
		n.Lab.Check(err, "list the filters of %s", l.Attrs().Name)
		for _, filter := range filters {
			if program, ok := filter.(*netlink.BpfFilter); ok {
				ids = append(ids, ebpf.ProgramID(program.Id))
			}
		}
	}
	n.Lab.Check(n.Do(func() error {
		for _, hook := range []ebpf.AttachType{ebpf.AttachTCXIngress, ebpf.AttachTCXEgress} {
			// Before Linux 6.6 there is no TCX to ask about.
			if attached, err := link.QueryPrograms(link.QueryOptions{Target: l.Attrs().Index, Attach: hook}); err == nil {
				for _, program := range attached.Programs {
					ids = append(ids, program.ID)
				}
			}
		}
		return nil
	}), "list the TCX programs")
	return ids
}

// removePrograms does what a traffic shaper or bpftool might.
func (n *network) removePrograms(port string) {
	n.t.Helper()
	if !n.hasTCX() {
		n.tool("tc", "qdisc", "del", "dev", port, "clsact")
		return
	}
	l := n.Link(port)
	ids := n.programsOn(l)
	n.Lab.Check(n.Do(func() error {
		for i, hook := range []ebpf.AttachType{ebpf.AttachTCXIngress, ebpf.AttachTCXEgress}[:len(ids)] {
			program, err := ebpf.NewProgramFromID(ids[i])
			if err != nil {
				return err
			}
			err = link.RawDetachProgram(link.RawDetachProgramOptions{Target: l.Attrs().Index, Program: program, Attach: hook})
			if err := errors.Join(err, program.Close()); err != nil {
				return err
			}
		}
		return nil
	}), "detach the programs of %s", port)
}

func (n *network) hasTCX() bool {
	bridge := n.Index(n.Name)
	return n.Do(func() error {
		_, err := link.QueryPrograms(link.QueryOptions{Target: bridge, Attach: ebpf.AttachTCXIngress})
		return err
	}) == nil
}

// addQdiscs prepares for counting every packet across the start of snoopd.
// Without TCX it needs a clsact qdisc on each interface, and the kernel drops
// what an interface sends while any qdisc is being added, whoever adds it.
func (n *network) addQdiscs() {
	n.t.Helper()
	if n.hasTCX() {
		return
	}
	bridge := n.Index(n.Name)
	links, err := n.Netlink.LinkList()
	n.Lab.Check(err, "list the interfaces")
	for _, l := range links {
		if a := l.Attrs(); a.Index == bridge || a.MasterIndex == bridge {
			qdisc := netlink.QdiscAttrs{LinkIndex: a.Index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}
			n.Lab.Check(n.Netlink.QdiscReplace(&netlink.Clsact{QdiscAttrs: qdisc}), "add a qdisc to %s", a.Name)
		}
	}
}
