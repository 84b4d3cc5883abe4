package test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/snoopd/snoopd/internal/lab/labtest"
)

// isCounting looks for counters in the eBPF map that the source's port uses.
func (n *network) isCounting() bool {
	n.t.Helper()
	programs := n.programsOn(n.Link(n.source.Name))
	if len(programs) == 0 {
		n.t.Fatal("the port has no programs")
	}
	for _, id := range programs {
		program, err := ebpf.NewProgramFromID(id)
		n.Lab.Check(err, "open program %d", id)
		info, err := program.Info()
		n.Lab.Check(errors.Join(err, program.Close()), "describe program %d", id)
		ids, _ := info.MapIDs()
		for _, id := range ids {
			m, err := ebpf.NewMapFromID(id)
			n.Lab.Check(err, "open map %d", id)
			isTraffic := m.Type() == ebpf.PerCPUHash
			first, err := m.NextKeyBytes(nil)
			n.Lab.Check(m.Close(), "close map %d", id)
			if isTraffic {
				n.Lab.Check(err, "read map %d", id)
				return first != nil
			}
		}
	}
	return false // without the egress program
}

func TestTopShowsTheRateOfEachGroupOnThePortsThatGetIt(t *testing.T) {
	const packets = 20
	scenario(t, func(n *network) {
		tv := n.host("lan1")
		n.host("lan2")
		d := n.start()
		tv.Join(n.flow.Group)
		n.await(n.flow, tv)
		if n.isCounting() {
			n.t.Error("packets are counted while nobody is watching")
		}
		group := n.flow.Group.String()
		if text := d.run("top", "--count", "1", "--interval", "100ms", "--group", group); !strings.Contains(text, "No multicast") {
			n.t.Errorf("without traffic, top prints:\n%s", text)
		}

		top := n.Start(d.command("top", "--json", "--interval", "200ms", "--group", group))
		d.awaitLine(top, `"flows":[]`)
		n.source.Burst(n.flow, packets)
		size := float64(len(n.source.DataFrame(n.flow, 0, 0)))
		n.eventually(func() error {
			// Each rate, over the time since the sample before, gives its packets back.
			var gotPackets, gotBits float64
			var last time.Time
			for _, sample := range jsonLines(n.t, top.Output()) {
				at, _ := time.Parse(time.RFC3339Nano, sample["time"].(string))
				for _, flow := range sample["flows"].([]any) {
					flow := flow.(map[string]any)
					if flow["port"] != "lan1" || flow["group"] != group || flow["bridge"] != n.Name {
						n.t.Fatalf("top shows %v", flow)
					}
					gotPackets += flow["packets_per_second"].(float64) * at.Sub(last).Seconds()
					gotBits += flow["bits_per_second"].(float64) * at.Sub(last).Seconds()
				}
				last = at
			}
			if int(gotPackets+0.5) != packets || int(gotBits/8/size+0.5) != packets {
				return fmt.Errorf("top adds up to %v packets and %v bits, want %d of %v bytes", gotPackets, gotBits, packets, size)
			}
			return nil
		})
		if !n.isCounting() {
			n.t.Error("the eBPF map holds no counters while top runs")
		}

		top.Kill()
		n.eventually(func() error {
			if n.expect(n.flow, tv); n.isCounting() {
				return errors.New("packets are still counted after top has gone")
			}
			return nil
		})

		n.source.Stream(n.flow, labtest.Rate(100))
		if text := d.run("top", "--count", "2", "--interval", "500ms"); !hasLine(text, group, "lan1", "####") || hasLine(text, group, "lan2") {
			n.t.Errorf("top prints:\n%s", text)
		}
	})
}
