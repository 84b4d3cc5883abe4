package test

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/wire"
)

// Proxmox puts every port of a VLAN-aware bridge into every VLAN.
func TestOfAllVLANsOnEightPortsOnlyThoseInUseCostAnything(t *testing.T) {
	s := newVLANSite(t, lab.Dot1Q)
	var trunks []*lab.Host
	var commands []string
	for i := range 8 {
		trunks = append(trunks, s.Host(fmt.Sprint("trunk", i)))
		commands = append(commands, fmt.Sprintf("vlan add dev trunk%d vid 2-4094", i))
	}
	everyVLAN := exec.Command(labtest.Program(t, "bridge"), "-batch", "-")
	everyVLAN.Stdin = strings.NewReader(strings.Join(commands, "\n"))
	// The kernel's lock is held for long, which must not stall a daemon that is being timed.
	takeTurn(func() {
		if r := execute(t, s.Namespace, everyVLAN); r.status != 0 {
			t.Fatal(r.stderr)
		}
	})
	in := func(vlan uint16) (source, tv *lab.Host) {
		source, tv = s.watch(trunks[0].VLAN(vlan)), s.watch(trunks[1].VLAN(vlan))
		s.watch(trunks[2].VLAN(vlan))
		s.joinQuietly(tv, 1)
		return source, tv
	}
	wire7 := trunks[7].Tap()

	earlySource, earlyTV := in(100)
	d := s.start(briskAnswers)
	s.awaitServed(earlySource, 1, earlyTV)
	lateSource, lateTV := in(4094)
	s.awaitServed(lateSource, 1, lateTV)

	for _, query := range wire7.Frames(func(f lab.Frame) bool { return f.Type == wire.Query }) {
		if query.VLAN != 0 && query.VLAN != 100 && query.VLAN != 4094 {
			t.Fatalf("VLAN %d is unused, but was queried", query.VLAN)
		}
	}
	if rows := show[view.Querier](d, "queriers"); len(rows) != 3*len(siteFamilies) {
		t.Errorf("want a querier in each family of three VLANs, got %d", len(rows))
	}
	answers := decode[[]view.Answer](d, "explain", s.flow.Group.String(), "--vlan", "2000")
	for _, answer := range answers {
		if strings.HasPrefix(answer.Port, "trunk") && answer.Cause != "unused_vlan" {
			t.Errorf("in an unused VLAN, explain says %+v", answer)
		}
	}
	if lapses := d.counter("lease_lapses"); lapses > 0 {
		t.Errorf("the lease lapsed %d times", lapses)
	}
	d.stop()
	s.expect(lateSource, unjoined, s.hosts[len(s.hosts)-2:]...)
}
