package reconcile_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/dataplane/fake"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/wire"
)

var goose = wire.MAC{0x01, 0x0c, 0xcd, 0x01, 0x00, 0x01}

func (w *world) configureGOOSE(ports string) {
	toml := fmt.Sprintf("[[bridge.static]]\nmac = '%v'\nports = [%s]\n", goose, ports)
	if w.vlan != 0 {
		toml += fmt.Sprintln("vlan =", w.vlan)
	}
	w.configure(toml)
}

func (w *world) gooseEntry(port int) mdb.Entry {
	return mdb.Entry{Bridge: fake.Index, Port: port, VLAN: w.vlan, MAC: goose, Permanent: true}
}

func (w *world) macPorts() (ports []int) {
	for _, e := range w.kernel.Read(dataplane.MACs).MACs {
		ports = append(ports, e.Port)
	}
	slices.Sort(ports)
	return ports
}

func (w *world) expectMACPorts(want ...int) {
	w.t.Helper()
	w.run(2 * time.Second)
	slices.Sort(want)
	w.expect(slices.Equal(w.macPorts(), want), "the MAC address has entries on %v, want %v", w.macPorts(), want)
}

func TestMACEntriesFollowTheConfigurationAndSpareTheOperators(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		w := serving(t, s)
		w.operator.Add(w.gooseEntry(wan))
		w.commit()
		w.configureGOOSE("'lan1', 'wan', 'spare'")
		w.expectMACPorts(lan1, wan)

		w.operator.Delete(w.gooseEntry(lan1))
		w.commit()
		w.expectMACPorts(lan1, wan)
		w.kernel.AddPort(w.port(spare))
		w.expectMACPorts(lan1, wan, spare)
		w.unplug(spare)
		w.configureGOOSE("'lan2'")
		w.expectMACPorts(lan2, wan)

		w.bridge.Stop()
		w.finish()
		w.expectMACPorts(wan)
		w.expect(len(w.kernel.Files) == 0, "files are left: %s", w.kernel.Files)
	})
}

// gooseLife starts snoopd with an entry, moves it and stops.
func (w *world) gooseLife(started func()) {
	w.configureGOOSE("'lan1', 'wan'")
	started()
	w.expectMACPorts(lan1, wan)
	w.configureGOOSE("'lan2', 'wan'")
	w.expectMACPorts(lan2, wan)
	w.stop()
}

func TestTheNextRunUndoesMACEntriesAfterACrashAtAnyWrite(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		w, crashes := serving(t, s), 0
		w.gooseLife(func() {
			w.written = func(fake.Call) {
				if len(w.macPorts()) == 0 {
					return
				}
				crashes++
				c := w.crashed()
				c.configure("")
				c.start()
				c.expectMACPorts()
			}
		})
		w.expect(crashes > 0, "no crash was tried")
	})
}

func TestAFailedWriteOfAMACEntryIsTriedAgain(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		for call := 1; call <= 16; call++ {
			w := serving(t, s)
			w.gooseLife(func() { w.process.FailAt = len(w.process.Calls) + call })
		}
	})
}

func TestARestartLeavesMACEntriesInPlace(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		w := serving(t, s)
		w.configureGOOSE("'lan1'")
		w.expectMACPorts(lan1)
		c := w.crashed()
		c.written = func(fake.Call) { c.expect(len(c.macPorts()) == 1, "the entry has gone") }
		c.start()
		c.converge()
		c.written = nil
		c.stop()
	})
}

func TestTheOperatorsEntryForTheBoxOutlastsAPorts(t *testing.T) {
	for call := range 12 {
		w := serving(t, setup{flavour: fake.Newer})
		w.operator.Add(w.gooseEntry(fake.Index))
		w.commit()
		w.configureGOOSE("'lan1'")
		w.expectMACPorts(fake.Index, lan1)
		if call > 0 {
			w.process.FailAt = len(w.process.Calls) + call
		}
		w.configure("")
		w.expectMACPorts(fake.Index)

		w.process.FailAt = 0
		w.configureGOOSE("'lan1'")
		w.expectMACPorts(fake.Index, lan1)
		w.bridge.Stop()
		w.finish()
		w.expectMACPorts(fake.Index)
	}
}

func TestTheOperatorsEntryForTheBoxOutlastsAPortUnlessTheOperatorDeletesIt(t *testing.T) {
	w := serving(t, setup{flavour: fake.Newer})
	w.operator.Add(w.gooseEntry(fake.Index))
	w.commit()
	w.configureGOOSE("'lan1', 'lan2', 'wan'")
	w.expectMACPorts(fake.Index, lan1, lan2, wan)
	w.unplug(wan)
	w.expectMACPorts(fake.Index, lan1, lan2)

	w.operator.Delete(w.gooseEntry(fake.Index))
	w.operator.Delete(w.gooseEntry(lan1))
	w.commit()
	w.expectMACPorts(lan1, lan2)
}

func TestAStaticMACMovesFromAPortToTheBox(t *testing.T) {
	w := serving(t, setup{flavour: fake.Newer})
	w.configureGOOSE("'lan1'")
	w.expectMACPorts(lan1)
	w.configureGOOSE("'br0'")
	w.expectMACPorts(fake.Index)
}

func TestAChipIsGivenAStaticMACOnlyIfNoOtherPortNeedsIt(t *testing.T) {
	for _, declared := range []bool{true, false} {
		w := newChipWorld(t, setup{flavour: fake.Newer}, fake.Chip{}, declared)
		w.configureGOOSE("'lan1', 'spare'")
		w.start()
		w.expectMACPorts(wifi)
		w.configureGOOSE("'lan1', 'br0'")
		w.expectMACPorts()
		if w.configureGOOSE("'lan1'"); declared {
			w.expectMACPorts(lan1)
		}
		w.operator.Add(w.gooseEntry(wifi))
		w.commit()
		w.expectMACPorts(wifi)
	}
}
