package test

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestAStopCutsNobodyOffAndRestoresTheBridge(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ snooping, kernelQuerier, killed bool }{
		"snooping off, killed": {killed: true},
		"snooping on":          {snooping: true},
		"kernel the querier":   {snooping: true, kernelQuerier: true},
	} {
		t.Run(name, func(t *testing.T) {
			scenario(t, func(n *network) {
				tv, older, idle := n.host("lan1"), n.host("lan2"), n.host("lan3")
				router, quietRouter := n.host("wan"), n.host("wan2")
				// Two older hosts that hear each other's answers send only one.
				twin := n.host("lan4")
				older.ForceVersion(n.family, wire.IGMPv2)
				twin.ForceVersion(n.family, wire.IGMPv2)
				querier := router.Querier(wire.Message{Family: n.family, MaxResponse: labtest.Scale(time.Second)})
				quietRouter.Advertiser(wire.Message{Family: n.family, AdvertisementInterval: 180 * time.Second})
				n.Set(lab.HashMax, 512)
				n.Set(lab.MembershipInterval, 30000)
				n.Set(lab.QueryResponseInterval, inTicks(time.Second))
				operators, static := n.flowTo(2).Group, n.flowTo(3)
				if c.snooping {
					n.Set(lab.Snooping, 1)
					n.tool("bridge", "mdb", "add", "dev", n.Name, "port", idle.Name, "grp", operators.String(), "permanent")
				}
				if c.kernelQuerier {
					// Its older queries would make the hosts give up source-specific joins.
					n.Set(lab.IGMPVersion, 3)
					n.Set(lab.MLDVersion, 2)
					n.Set(lab.KernelQuerier, 1)
				}
				before := n.kernelState()

				d := n.start("[[bridge.static]]", fmt.Sprintf("group = %q", static.Group), `ports = ["lan3"]`)
				n.awaitPruning(router, quietRouter)
				tv.Join(n.flow.Group)
				n.joinedEarlier(older, n.flow.Group)
				n.joinedEarlier(twin, n.flow.Group)
				channel := n.joinChannel(tv)
				n.await(channel, tv, router, quietRouter)
				n.await(n.flow, tv, older, twin, router, quietRouter)
				n.expect(static, idle, router, quietRouter)
				anySource, specific := n.play(n.flow, tv, older, twin, router, quietRouter), n.play(channel, tv, router, quietRouter)
				if c.killed {
					d.kill()
					d.start()
					n.awaitPruning(router, quietRouter)
				}
				d.stop()

				querier.Repeat()
				if c.snooping {
					n.await(n.flow, tv, older, twin, router, quietRouter)
				} else {
					n.expect(n.flow, n.hosts...)
				}
				anySource.expectNoLoss()
				specific.expectNoLoss()
				n.expectRestored(d, before, router, quietRouter)
				for _, entry := range n.kernelMDB() {
					if entry.State == "permanent" && entry.Group != operators.String() {
						n.t.Errorf("a permanent entry is left: %+v", entry)
					}
				}
				if c.snooping && !n.inKernel(idle.Name, operators) {
					n.t.Error("the operator's entry is gone")
				}
			})
		})
	}
}

// expectRestored lets only the routers' ports differ, by a router mode that runs out.
func (n *network) expectRestored(d *daemon, before kernelState, routers ...*lab.Host) {
	n.t.Helper()
	const temporary = 3
	after := n.kernelState()
	for _, h := range routers {
		if after.Routers[h.Name] == temporary {
			after.Routers[h.Name] = before.Routers[h.Name]
		}
	}
	if !reflect.DeepEqual(after, before) {
		n.t.Errorf("the bridge was\n%+v\nand is\n%+v", before, after)
	}
	for _, suffix := range []string{".state", ".entries"} {
		if _, err := os.Stat(filepath.Join(d.runDir, n.Name+suffix)); err == nil {
			n.t.Errorf("%s%s is left", n.Name, suffix)
		}
	}
}

func TestABridgeIsRestoredWhenTheNextRunNoLongerServesIt(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, wire.IPv4)
	tv := n.host("lan1")
	n.host("lan2")
	before := n.kernelState()
	d := n.start()
	tv.Join(n.flow.Group)
	n.await(n.flow, tv)
	viewers := n.play(n.flow, tv)

	d.kill()
	d.configure("[[bridge]]\nname = \"br1\"\n")
	d.start()
	n.expect(n.flow, n.hosts...)
	viewers.expectNoLoss()
	n.expectRestored(d, before)
}

func TestADamagedStateFileIsReportedAndSetAside(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, wire.IPv4)
	tv, router := n.host("lan1"), n.querier("wan")
	n.host("lan2")
	d := n.start()
	tv.Join(n.flow.Group)
	n.await(n.flow, tv, router)
	viewers := n.play(n.flow, tv, router)

	d.kill()
	path := filepath.Join(d.runDir, n.Name+".state")
	whole, err := os.ReadFile(path)
	n.Lab.Check(err, "read the state")
	half := whole[:len(whole)/2]
	n.Lab.Check(os.WriteFile(path, half, 0o600), "damage the state")
	d.start()
	d.awaitLog("the state file is damaged")
	if kept, err := os.ReadFile(path + ".damaged"); string(kept) != string(half) {
		t.Errorf("set aside %q (%v), want %q", kept, err, half)
	}
	n.await(n.flow, tv, router)

	d.stop()
	viewers.expectNoLoss()
	if left := n.kernelState().Programs; len(left) > 0 {
		t.Errorf("programs are still attached: %v", left)
	}
}
