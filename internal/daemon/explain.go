package daemon

import (
	"context"
	"fmt"
	"slices"

	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/explain"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/internal/view"
)

// maxExplainedVLANs bounds the loop's work for a question that names no VLAN.
const maxExplainedVLANs = 64

// Explain tells, for each port, whether it gets a group or MAC address, and why.
func (d *Daemon) Explain(ctx context.Context, q view.Question) ([]view.Answer, error) {
	if !q.Group.IsMulticast() && q.MAC == "" {
		return nil, fmt.Errorf("%v is not a multicast group", q.Group)
	}
	var answers []view.Answer
	byBridge := map[int][]*plan.Stream{}
	err := d.callEach(ctx, q.Bridge, func(b *bridge) error {
		vlans := slices.Collect(b.Plan.VLANs)
		if q.VLAN != nil {
			vlans = []uint16{*q.VLAN}
		} else if len(vlans) > maxExplainedVLANs {
			return fmt.Errorf("%s has %d VLANs; name one with --vlan", b.name, len(vlans))
		}
		if q.MAC != "" {
			more, err := explain.MACAnswers(b.Plan, q, vlans)
			answers = append(answers, more...)
			return err
		}
		byBridge[b.Plan.Topology().Index] = b.Plan.Streams(q.Group, q.Source, vlans)
		return nil
	})
	if err != nil {
		return nil, err
	}
	for index, streams := range byBridge {
		if err := dataplane.Complete(index, q.Group, streams); err != nil {
			return nil, err
		}
		for _, s := range streams {
			answers = append(answers, explain.Answers(s, q.VLAN != nil)...)
		}
	}
	return answers, nil
}
