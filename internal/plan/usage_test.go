package plan_test

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/internal/dataplane/fake"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/internal/undo"
	"github.com/snoopd/snoopd/pkg/ports"
)

func TestAVLANComesIntoUseWhenTheBoxGetsAnInterfaceInIt(t *testing.T) {
	const vlan = 50
	var all []uint16
	for id := range uint16(100) {
		all = append(all, id+1)
	}
	trunk := fake.Port(fake.Index+1, "trunk", all...)
	before, now := fake.Bridge(trunk), time.Unix(1, 0)
	before.VLANs = trunk.VLANs
	b := plan.New(now, before, &config.Bridge{Engine: config.Defaults()}, plan.Box{}, rand.New(rand.NewPCG(1, 2)))
	if b.Attach(now, &undo.State{}); b.InUse(vlan) {
		t.Fatal("it is in use from the start")
	}

	after := *before
	after.Interfaces = append(slices.Clone(before.Interfaces), ports.Interface{Index: fake.Index + 2, VLAN: vlan})
	if b.SetTopology(now, &after); !b.InUse(vlan) {
		t.Error("it is not in use")
	}
}
