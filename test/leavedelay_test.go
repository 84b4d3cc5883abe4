package test

import (
	"syscall"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestAStreamOutlastsItsLeave(t *testing.T) {
	t.Parallel()
	for name, version := range map[string]wire.Version{"older host": wire.IGMPv2, "newer host": wire.IGMPv3} {
		t.Run(name, func(t *testing.T) {
			scenario(t, func(n *network) {
				tv, router := n.host("lan1"), n.querier("wan")
				n.host("lan2")
				tv.ForceVersion(n.family, version)
				d := n.start(briskLeaves, `leave_delay = "1h"`)
				n.awaitPruning(router)
				group := n.flow.Group
				listener := tv.Join(group)
				n.await(n.flow, tv, router)

				listener.Leave()
				n.explainsWith(d, n.flow, tv, "its last listener has left; leave_delay keeps")
				n.ask(router, wire.Message{}, recordOf(wire.ModeIsExclude, group))
				n.keep(time.Second, n.flow, tv, router)
				n.expectNever(router, "the leave", leaveOfGroup(group))
				before := n.kernelState()
				d.restart(syscall.SIGKILL, func() {})
				n.awaitTakeover(before) // until then, nothing is hidden
				n.ask(router, wire.Message{Group: group}, recordOf(wire.ModeIsExclude, group))
				n.explainsWith(d, n.flow, tv, "leave_delay keeps")

				listener.Rejoin()
				n.explainsWith(d, n.flow, tv, "joined by")
				d.reloadWith(n.config(briskLeaves, `leave_delay = "1s"`))
				left := time.Now()
				listener.Leave()
				leave := n.awaitFrame(router, "the host's leave", func(f lab.Frame) bool {
					return f.Time.After(left) && f.SourceMAC == tv.MAC && leaveOfGroup(group)(f)
				})
				n.expectNotBefore("the leave", leave, left, time.Second)
				n.await(n.flow, router)
			})
		})
	}
}

func TestZappingKeepsOnlyTheLastChannels(t *testing.T) {
	scenario(t, func(n *network) {
		tv := n.host("lan1")
		n.start(briskAnswers, `leave_delay = "1h"`, tomlPort("lan1", "max_groups = 1", "fast_leave = true"))
		n.awaitPruning()
		const channels, kept = 12, 4
		for channel := range uint16(channels) {
			tv.Send(olderLeaveOf(n.flowTo(channel).Group))
			tv.Send(olderReport(n.flowTo(channel + 1).Group))
		}
		n.await(n.flowTo(channels), tv)
		for channel := uint16(1); channel < channels; channel++ {
			if channel < channels-kept {
				n.await(n.flowTo(channel))
			} else {
				n.expect(n.flowTo(channel), tv)
			}
		}
	})
}
