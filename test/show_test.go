package test

import (
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// A row is JSON as a script sees it, with no help from snoopd's own types.
type row map[string]any

func TestShowListsMembershipsRoutersAndQueriers(t *testing.T) {
	scenario(t, func(n *network) {
		tv, router := n.host("lan1"), n.host("wan")
		d := n.start()
		n.awaitPruning()
		flow := n.fromSource(n.flow, 1)
		group, source, address := flow.Group.String(), flow.Source.String(), router.ControlAddress(n.family).String()
		if got := strings.TrimSpace(d.run("show", "mdb", "--group", group, "--json")); got != "[]" {
			n.t.Errorf("an empty table is %q", got)
		}

		router.Querier(wire.Message{Family: n.family})
		tv.JoinInclude(flow.Group, flow.Source)
		n.await(flow, tv, router)

		for _, c := range []struct {
			args  []string
			json  row
			words []string
		}{
			{
				[]string{"show", "mdb", "--group", group},
				row{"bridge": "br0", "vlan": 0.0, "port": "lan1", "group": group, "mode": "include", "sources": []any{source}},
				[]string{"lan1", group, "only from " + source},
			},
			{
				[]string{"show", "routers", "--port", "wan"},
				row{"bridge": "br0", "port": "wan", "evidence": "query", "address": address},
				[]string{"wan", "query", address},
			},
			{
				[]string{"show", "queriers", "--port", "wan"},
				row{"bridge": "br0", "port": "wan", "address": address, "elected": true, "query_interval": 125.0},
				[]string{"wan", address},
			},
		} {
			rows := decode[[]row](d, c.args...)
			if !slices.ContainsFunc(rows, func(r row) bool { return r.holds(c.json) }) {
				n.t.Errorf("%v gives %v, want a row with %v that expires within 270 s", c.args, rows, c.json)
			}
			if table := d.run(c.args...); !hasLine(table, c.words...) {
				n.t.Errorf("%v has no line with %v:\n%s", c.args, c.words, table)
			}
		}
	})
}

func (r row) holds(want row) bool {
	for key, value := range want {
		if !cmp.Equal(r[key], value) {
			return false
		}
	}
	expires, _ := r["expires"].(float64)
	return 0 < expires && expires <= 270
}

// hasLine reports whether one line of a text holds all the words.
func hasLine(text string, words ...string) bool {
	return slices.ContainsFunc(strings.Split(text, "\n"), func(line string) bool {
		return !slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(line, word) })
	})
}

func TestShowWithoutADaemonSaysWhereItLooked(t *testing.T) {
	t.Parallel()
	namespace, runDir := labtest.New(t).Namespace(), shortTempDir(t)
	execute(t, namespace, exec.Command(binary(t), "show", "mdb", "--run-dir", runDir)).expectOneLine(t, "not running", runDir)
}
