package test

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestGroupsAndStationsAreShownByName(t *testing.T) {
	scenario(t, func(n *network) {
		tv, router := n.host("lan1"), n.host("wan")
		d := n.start()
		n.awaitPruning()
		flow := lab.Flow{Group: netip.MustParseAddr([...]string{"239.255.0.7", "ff18::8300:7"}[n.family])}
		// In IPv6, only the MAC address leads to the lease.
		const universe, tvName = "sACN universe 7", "tv\ufffd[2J\ufffd<b>"
		leases := filepath.Join(n.t.TempDir(), "leases")
		lease := func(name string) {
			text := fmt.Sprintf("0 %s %s %s *\n%s gateway\n", tv.MAC, tv.IPv4, name, router.ControlAddress(n.family))
			n.must(os.WriteFile(leases, []byte(text), 0o600))
		}
		lease("tv\x1b[2J\u202e<b>")
		watcher := d.monitor("--names", leases)
		router.Querier(wire.Message{Family: n.family})
		tv.Join(flow.Group)
		n.await(flow, tv, router)
		n.source.Stream(flow, labtest.Rate(100))

		group, address := flow.Group.String(), tv.ControlAddress(n.family).String()
		for command, phrases := range map[string][]string{
			"show mdb":                       {universe},
			"show hosts":                     {"host " + tvName + ", " + universe},
			"show routers":                   {"host gateway"},
			"show queriers":                  {"host gateway"},
			"explain " + group:               {"(" + universe + ")", address + " (" + tvName + ")", "(gateway)"},
			"top --count 1 --interval 200ms": {"# " + universe},
		} {
			args := append(strings.Fields(command), "--names", leases)
			n.eventually(func() error {
				text := strings.Join(strings.Fields(d.run(args...)), " ")
				for _, phrase := range phrases {
					if !strings.Contains(text, phrase) || strings.ContainsAny(text, "\x1b\u202e") {
						return fmt.Errorf("%s lacks %q, or holds an escape: %q", command, phrase, text)
					}
				}
				return nil
			})
		}
		if rows := show[row](d, "hosts", "--group", group, "--port", "lan1", "--names", leases); len(rows) != 1 ||
			!rows[0].holds(row{"address": address, "host_name": tvName, "group_name": universe}) {
			n.t.Errorf("show hosts --json gives %v", rows)
		}

		d.awaitLine(watcher, "join "+group+" by "+address, "["+universe+", host "+tvName+"]")
		lease("television")
		next := uint16(100)
		n.eventually(func() error {
			if !strings.Contains(watcher.Output(), "host television") {
				next++
				tv.Join(labtest.Group(n.family, next))
				return fmt.Errorf("monitor has not read the file again:\n%s", watcher.Output())
			}
			return nil
		})

		r := d.try("show", "mdb", "--names", filepath.Dir(leases))
		if r.status != 0 || !strings.Contains(r.stdout, universe) || !strings.Contains(r.stderr, "not a regular file") {
			n.t.Errorf("a directory for a names file gives %+v", r)
		}
		if hosts := show[view.Host](d, "hosts", "--port", "lan1"); len(hosts) == 0 || hosts[0].HostName == "television" {
			n.t.Errorf("without the file, the hosts are %+v", hosts)
		}
	})
}
