package test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
)

// firewalledGuest wires a guest as Proxmox does, behind a bridge of its own
// with the kernel's default of snooping on. A tag of 0 is none.
func (s site) firewalledGuest(id int, tag uint16) *lab.Host {
	own, uplink := s.Bridge.Bridge(fmt.Sprintf("fwbr%di0", id)), fmt.Sprintf("fwpr%dp0", id)
	own.Set(lab.Snooping, 1)
	own.DisableIPv6(own.Name)
	own.Connect(fmt.Sprintf("fwln%di0", id), s.Bridge, uplink)
	if tag != 0 {
		s.Access(uplink, tag)
	}
	return s.watch(own.Host(fmt.Sprintf("tap%di0", id)))
}

// awaitLearned waits until snoopd serves a port, and is learning none. Before
// that, the kernel's own snooping can make a guest's bridge look served.
func (d *daemon) awaitLearned(port string) {
	d.t.Helper()
	labtest.Eventually(d.t, labtest.Patience, func() error {
		if table := d.run("show", "ports"); !strings.Contains(table, port) || strings.Contains(table, "learning") {
			return fmt.Errorf("snoopd has not learned %s and all other ports:\n%s", port, table)
		}
		return nil
	})
}

func TestRecipeForProxmox(t *testing.T) {
	t.Parallel()
	for name, querier := range map[string]bool{"alone": false, "with_a_querier": true} {
		t.Run(name, func(t *testing.T) {
			s := recipeSite(t, "vmbr0")
			s.Set(lab.Snooping, 1)
			if querier {
				s.query(s.source)
			}
			viewer, quiet, plain := s.firewalledGuest(100, 0), s.mute(s.firewalledGuest(101, 0)), s.host("tap102i0")
			d := s.follow("A Proxmox host")
			s.join(viewer, 1)
			s.join(plain, 2)
			d.awaitLearned(viewer.Name)
			s.awaitServed(s.source, 1, viewer)
			s.awaitServed(s.source, 2, plain)
			s.await(viewer, 2, plain)
			s.await(plain, 1, viewer)
			streams := s.streams(s.source, 1)

			late := s.firewalledGuest(103, 0)
			s.join(late, 2)
			d.awaitLearned(late.Name)
			s.awaitServed(s.source, 2, plain, late)
			s.await(viewer, 2, plain, late)
			s.expect(s.source, 1, viewer)

			s.expectFlooded(s.source, discovery...)
			s.expectFlooded(viewer, discovery...)
			s.expectReachable(s.source, quiet)
			s.expectAll(viewer, streams)
			d.run("doctor")
		})
	}
}

func TestRecipeForProxmoxOnAVLANAwareBridge(t *testing.T) {
	s := recipeSite(t, "vmbr0", labtest.VLANFiltering)
	s.Set(lab.VLANFiltering, 1)
	s.Trunk(s.source.Name, 10, 20)
	viewer, elsewhere := s.firewalledGuest(100, 10), s.firewalledGuest(101, 20)
	s.firewalledGuest(102, 10)
	d := s.follow("A Proxmox host")
	s.join(viewer, 1)
	s.join(elsewhere, 1)
	d.awaitLearned(viewer.Name)
	s.awaitServed(s.source.VLAN(10), 1, viewer)
	s.awaitServed(s.source.VLAN(20), 1, elsewhere)
}
