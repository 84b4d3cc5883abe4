package doctor

import (
	"fmt"
	"slices"
	"strings"

	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
)

// checkNeighbours finds the bridges that snoopd's queries set pruning, though it
// does not serve them. Either they or the served bridge must be among those examined.
func checkNeighbours(conn *mdb.Conn, examined []*ports.Bridge, daemon *Daemon) []Finding {
	all, err := ports.Bridges()
	var links map[int]link
	if err == nil && len(all) > 1 {
		links, err = readLinks()
	}
	if err != nil {
		return []Finding{notChecked(fmt.Sprintf("neighbouring bridges (%v)", err), "Try again.")}
	}
	served, asked := map[int]bool{}, map[int]bool{}
	for _, b := range all {
		served[b.Index] = daemon.holds(b)
	}
	for _, b := range examined {
		asked[b.Index] = true
	}
	var findings []Finding
	wires := newWiring(all, links)
	for _, b := range all {
		if told := daemon.served(b.Name); !served[b.Index] || told != nil && told.Observed {
			continue
		}
		var names []string
		var woken bool
		for _, neighbour := range wires.downstream(b, served) {
			// An error means that it has gone.
			if settings, err := conn.Settings(neighbour.Index); err == nil && settings.Snooping && (asked[b.Index] || asked[neighbour.Index]) {
				names, woken = append(names, neighbour.Name), woken || !settings.Querier
			}
		}
		if len(names) > 0 {
			findings = append(findings, unservedNeighbours(b.Name, names, woken))
		}
	}
	return findings
}

// unservedNeighbours is a problem if any has no querier of its own, and so would flood but for snoopd.
func unservedNeighbours(bridge string, names []string, woken bool) Finding {
	f := Finding{
		Check: "unserved_neighbor", Severity: problemIf(woken), Place: view.Place{Bridge: bridge},
		Summary: view.Text(fmt.Sprintf("It is wired to %s, where the kernel snoops without snoopd.", list(names))),
		Meaning: "The kernel prunes there once it hears snoopd's queries. It has no flood list and keeps no silent listener, " +
			"so hosts behind it can lose streams and IPv6 discovery.",
	}
	var words []string
	for _, name := range names {
		// Proxmox makes one for each guest's interface, whenever that starts.
		if strings.HasPrefix(name, "fwbr") {
			name = "fwbr*"
		}
		if word := shellWord(name); !slices.Contains(words, word) {
			words = append(words, word)
			f.Commands = append(f.Commands, "[[bridge]]", fmt.Sprintf("name = %q", name))
		}
	}
	f.Fix = fmt.Sprintf(`Serve that too. Add %s to the arguments of "snoopd run", or add this to the configuration and reload:`, list(words))
	return f
}
