package test

import (
	"testing"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestAnAnySourceJoinInTheSSMRangeCountsUnlessTheRangeIsConfigured(t *testing.T) {
	scenarioPerVersion(t, func(n *network, version wire.Version) {
		tv, picky := n.host("lan1"), n.host("lan2")
		tv.ForceVersion(n.family, version)
		d := n.start(briskAnswers)
		n.awaitPruning()
		channel := n.joinChannel(picky)
		n.await(channel, picky)
		n.awaitDiagnosis(d)

		other := lab.Flow{Group: labtest.SSMGroup(n.family, 2)}
		tv.Join(other.Group)
		n.await(other, tv)
		d.expectCounted("lan1", "tolerated_any_source_in_ssm", 1)
		want := []string{"note any_source_in_ssm"}
		if version == wire.IGMPv1 {
			want = append(want, "note old_host")
		}
		note := n.awaitDiagnosis(d, want...)[0]
		n.expectMentions(note, tv.ControlAddress(n.family), "lan1", other.Group)

		d.reloadWith(n.config(note.Commands...))
		tv.Join(channel.Group)
		n.barrier(tv)
		n.await(other)
		n.expect(channel, picky)
		d.expectCounted("lan1", "drop_any_source_in_ssm", 1)
	})
}
