package test

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// briskLeaves end an older host's membership 400 ms after its leave.
var briskLeaves = tomlScaled("last_member_query_interval", 200*time.Millisecond)

// explainsWith waits until explain agrees with the packets, and has some words in its reason for a host's port.
func (n *network) explainsWith(d *daemon, flow lab.Flow, at *lab.Host, words string) {
	n.t.Helper()
	n.eventually(func() error {
		answers, err := n.explanation(d, n.source, flow, nil)
		if reason := answers[at.Name].Reason; err == nil && !strings.Contains(reason, words) {
			err = fmt.Errorf("of %s, explain says %q, want %q in it", at, reason, words)
		}
		return err
	})
}

// ask sends a query from a router, and waits for a matching answer.
func (n *network) ask(router *lab.Host, query wire.Message, answer func(lab.Frame) bool) {
	n.t.Helper()
	asked := time.Now()
	query.Type, query.Family, query.Version, query.MaxResponse = wire.Query, n.family, wire.IGMPv3, time.Second
	router.Send(query)
	n.awaitFrame(router, "an answer", func(f lab.Frame) bool { return f.Time.After(asked) && answer(f) })
}

func TestAMappedJoinIsAJoinOfItsSources(t *testing.T) {
	t.Parallel()
	for _, reports := range []string{"forward", "proxy"} {
		t.Run(reports, func(t *testing.T) {
			scenario(t, func(n *network) {
				old, modern, router := n.host("lan1"), n.host("lan2"), n.querier("wan")
				old.ForceVersion(n.family, wire.IGMPv2)
				group := labtest.SSMGroup(n.family, 1)
				mapped, other := lab.Flow{Group: group, Source: labtest.Source(n.family, 1)}, lab.Flow{Group: group, Source: labtest.Source(n.family, 2)}
				config := func(flow lab.Flow) []string {
					return []string{
						fmt.Sprintf("reports = %q", reports), briskLeaves, tomlList("ssm_range", group),
						"[[bridge.ssm_map]]", tomlList("sources", flow.Source), fmt.Sprintf(`group = "%v/%d"`, group, group.BitLen()-8),
					}
				}
				d := n.start(config(mapped)...)
				n.awaitPruning(router)

				listener := old.Join(group)
				modern.JoinInclude(group, other.Source)
				n.await(mapped, old, router)
				n.await(other, modern, router)
				n.awaitFrame(router, "the mapped join", recordOf(wire.AllowNewSources, group, mapped.Source))
				n.explainsWith(d, other, old, "ssm_map chose the sources")
				namesSource := func(f lab.Frame) bool {
					return slices.ContainsFunc(f.Records, func(r wire.Record) bool {
						return r.Type == wire.ModeIsInclude && r.Group == group && slices.Contains(r.Sources, mapped.Source)
					})
				}
				n.ask(router, wire.Message{}, namesSource)
				n.ask(router, wire.Message{Group: group}, namesSource)
				n.expectNever(router, "an older report", func(f lab.Frame) bool { return f.Type == wire.Report && f.Group == group })

				d.restart(syscall.SIGKILL, func() {})
				n.await(mapped, old, router)
				n.await(other, modern, router)
				n.ask(router, wire.Message{}, namesSource)

				third := lab.Flow{Group: group, Source: labtest.Source(n.family, 3)}
				d.reloadWith(n.config(config(third)...))
				n.await(third, old, router)
				n.await(mapped, router)

				listener.Leave()
				n.awaitFrame(router, "the leave", recordOf(wire.BlockOldSources, group, third.Source))
				n.await(third, router)
				n.expect(other, modern, router)
			})
		})
	}
}
