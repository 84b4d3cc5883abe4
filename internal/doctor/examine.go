package doctor

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
)

// Daemon is how the daemon answered. The zero value is one that is not running.
type Daemon struct {
	Bridges []Served
	// Err is why a control socket that exists gave no answer.
	Err error
	// Quick leaves out the dump of a served bridge's table, which snoopd has sized. A large one takes seconds.
	Quick bool

	// sockets is the kernel's list, among which are those by which daemons claim bridges.
	sockets []byte
}

func (d *Daemon) served(name string) *Served {
	if i := slices.IndexFunc(d.Bridges, func(s Served) bool { return s.Bridge == name }); i >= 0 {
		return &d.Bridges[i]
	}
	return nil
}

// Report is the outcome of Examine.
type Report struct {
	// Served names the bridges that snoopd serves, and Unserved the others that were examined.
	Served, Unserved []string
	Findings         []Finding
}

// Examine looks at the box and one bridge, or those that match a glob. Without a name it looks at the
// bridges that snoopd serves, or at all if it serves none.
func Examine(name string, daemon Daemon) (Report, error) {
	daemon.sockets, _ = os.ReadFile("/proc/thread-self/net/unix")
	bridges, err := choose(name, &daemon)
	if err != nil {
		return Report{}, err
	}
	conn, err := mdb.Open()
	if err != nil {
		return Report{}, err
	}
	defer conn.Close()

	var r Report
	for _, bridge := range bridges {
		served := daemon.served(bridge.Name)
		if served == nil && daemon.holds(bridge) {
			served = &Served{Findings: []Finding{unreachable(bridge.Name, daemon.Err)}}
		}
		k, err := &kernelBridge{Bridge: bridge}, error(nil)
		if served == nil || !served.Observed && !daemon.Quick {
			k, err = readKernel(conn, bridge)
		}
		switch {
		case errors.Is(err, unix.ENODEV) && name != bridge.Name:
			continue // deleted meanwhile
		case errors.Is(err, unix.ENODEV):
			return Report{}, err
		case err != nil:
			f := missingFeature(err)
			f.Bridge = bridge.Name
			r.Findings = append(r.Findings, f)
		default:
			r.Findings = append(r.Findings, k.examine(served)...)
		}
		if served != nil {
			r.Served = append(r.Served, bridge.Name)
		} else {
			r.Unserved = append(r.Unserved, bridge.Name)
		}
	}
	if len(r.Served) == 0 && len(daemon.Bridges) == 0 {
		r.Findings = append(r.Findings, checkCanRun()...)
	}
	r.Findings = append(r.Findings, checkNeighbours(conn, bridges, &daemon)...)
	r.Findings = finish(append(r.Findings, checkRules()...))
	return r, nil
}

func choose(name string, daemon *Daemon) ([]*ports.Bridge, error) {
	if name != "" && !config.IsGlob(name) {
		bridge, err := ports.Lookup(name)
		return []*ports.Bridge{bridge}, err
	}
	all, err := ports.Bridges()
	if err != nil {
		return nil, err
	}
	if len(all) == 0 {
		return nil, errors.New(`this machine has no bridge (to examine a capture from elsewhere, use "snoopd replay FILE")`)
	}
	if name != "" {
		if all = slices.DeleteFunc(all, func(bridge *ports.Bridge) bool { return !config.Matches(name, bridge.Name) }); len(all) == 0 {
			return nil, fmt.Errorf("%s: %w", name, ports.ErrNotFound)
		}
		return all, nil
	}
	served := slices.DeleteFunc(slices.Clone(all), func(bridge *ports.Bridge) bool { return !daemon.holds(bridge) })
	if len(served) > 0 {
		return served, nil
	}
	return all, nil
}

// holds reports whether this snoopd or another has a bridge.
func (d *Daemon) holds(bridge *ports.Bridge) bool {
	return d.served(bridge.Name) != nil || bytes.Contains(d.sockets, fmt.Appendf(nil, " @snoopd/%d\n", bridge.Index))
}

// unreachable is for a bridge whose daemon said nothing about it.
func unreachable(bridge string, err error) Finding {
	f := notChecked("queriers, listeners and limits, which only the running snoopd knows", asRoot)
	switch {
	case err == nil:
		f.Fix = "It has another run directory. Name that with --run-dir."
	case !errors.Is(err, fs.ErrPermission):
		f = Finding{
			Check: "daemon_unresponsive", Severity: Problem, Summary: view.Text(err.Error()) + ".",
			Meaning: "While snoopd does not work, the kernel snoops by itself, and floods once it has no querier.",
			Fix:     "Read its log and restart it. Under systemd:", Commands: []string{"journalctl -u snoopd", "systemctl restart snoopd"},
		}
	}
	f.Bridge = bridge
	return f
}
