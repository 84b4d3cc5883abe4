package test

import (
	"syscall"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestMembershipsAreRepeatedToAProviderThatNeverQueries(t *testing.T) {
	t.Parallel()
	for name, version := range map[string]wire.Version{"older hosts": wire.IGMPv2, "newer hosts": wire.IGMPv3} {
		t.Run(name, func(t *testing.T) {
			scenario(t, func(n *network) {
				one, two, provider := n.host("lan1"), n.host("lan2"), n.host("wan")
				one.ForceVersion(n.family, version)
				two.ForceVersion(n.family, version)
				d := n.start(briskAnswers)
				n.awaitPruning()
				one.Join(n.flow.Group)
				n.await(n.flow, one) // or its relayed join could silence the other's first report
				two.Join(n.flow.Group)
				n.await(n.flow, one, two)
				box := n.Self().MAC
				rejoinsSince := func(start time.Time) func(lab.Frame) bool {
					return func(f lab.Frame) bool {
						return f.Time.After(start) && f.SourceMAC == box && f.Version == version && reportOf(n.flow.Group)(f)
					}
				}

				reloaded := time.Now()
				d.reloadWith(n.config(briskAnswers, `rejoin_interval = "1s"`))
				rejoins := n.awaitSeveral(provider, 2, "rejoins", rejoinsSince(time.Time{}))
				n.expectNotBefore("the second rejoin", rejoins[1], reloaded, 2*time.Second)
				n.explainsWith(d, n.flow, one, "rejoin_interval repeats the join every 1s")
				if version != wire.IGMPv3 {
					n.expectNever(one, "a report that would silence it", rejoinsSince(reloaded))
				}

				d.restart(syscall.SIGKILL, func() {})
				n.awaitFrame(provider, "a rejoin after the restart", rejoinsSince(time.Now()))
				n.await(n.flow, one, two)
			})
		})
	}
}
