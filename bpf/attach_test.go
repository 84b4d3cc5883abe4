package bpf

import (
	"errors"
	"slices"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// site is a bridge on which several snoopds come and go.
type site struct {
	*lab.Bridge
	t        *testing.T
	attacher attacher
}

func bothAttachers(t *testing.T, test func(*testing.T, *site)) {
	for name, a := range map[string]attacher{"TCX": tcx{}, "clsact": clsact{}} {
		t.Run(name, func(t *testing.T) {
			s := &site{labtest.New(t).Switch(), t, a}
			must(t, s.Do(func() error {
				if a == (tcx{}) && !haveTCX() {
					t.Skip("needs a kernel with TCX")
				}
				return nil
			}))
			test(t, s)
		})
	}
}

func (s *site) load() *Programs {
	p := loadIn(s.t, s.Namespace)
	p.attacher = s.attacher
	return p
}

func (s *site) asDaemon(fn func() error) {
	s.t.Helper()
	must(s.t, withCaps(s.Namespace, daemonCaps, fn))
}

func (s *site) attached(ifindex int, d direction) (ids []uint32) {
	must(s.t, s.Do(func() error {
		return s.attacher.detach(ifindex, d, func(id uint32, _ string) bool {
			ids = append(ids, id)
			return false
		})
	}))
	return ids
}

func (s *site) expect(ifindex int, d direction, want ...hook) {
	s.t.Helper()
	var ids []uint32
	for _, h := range want {
		ids = append(ids, h.id)
	}
	if got := s.attached(ifindex, d); !slices.Equal(got, ids) {
		s.t.Errorf("egress %t: programs %v are attached, want %v", d, got, ids)
	}
}

func returning(v verdict) *ebpf.ProgramSpec {
	return &ebpf.ProgramSpec{
		Name:         "foreign",
		Type:         ebpf.SchedCLS,
		Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, int32(v)), asm.Return()},
	}
}

// foreign attaches someone else's program ahead of the others.
func (s *site) foreign(ifindex int, d direction, v verdict) hook {
	program, err := ebpf.NewProgram(returning(v))
	must(s.t, err)
	s.t.Cleanup(func() { _ = program.Close() })
	info, err := program.Info()
	must(s.t, err)
	id, _ := info.ID()
	h := hook{"foreign", program, d, uint32(id)}
	must(s.t, s.Do(func() error { return s.attacher.attach(ifindex, h, func(uint32, string) bool { return false }) }))
	return h
}

func (s *site) hasQdisc(port string) bool {
	qdiscs, err := s.Netlink.QdiscList(s.Link(port))
	must(s.t, err)
	return slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == "clsact" })
}

func TestDetachLeavesNoProgram(t *testing.T) {
	bothAttachers(t, func(t *testing.T, s *site) {
		p := s.load()
		s.Host("a")
		for name, hooks := range map[string]hookPair{"a": p.portHooks, s.Name: p.bridgeHooks} {
			index := s.Index(name)
			for range 2 {
				s.asDaemon(func() error { return p.Attach(index, deviceKind(name == s.Name), nil) })
				s.expect(index, hooks.entering.direction, hooks.entering)
				s.expect(index, hooks.leaving.direction, hooks.leaving)
			}
			s.asDaemon(func() error { return p.DetachIngress(index, deviceKind(name == s.Name)) })
			s.expect(index, hooks.entering.direction)
			s.expect(index, hooks.leaving.direction, hooks.leaving)
			for range 2 {
				s.asDaemon(func() error { return p.Detach(index) })
				s.expect(index, hooks.leaving.direction)
			}
			if _, want := p.attacher.(clsact); s.hasQdisc(name) != want {
				t.Errorf("%s has a clsact qdisc: %v, want %v", name, !want, want)
			}
		}
	})
}

func TestRestartKeepsFloodingWithoutAGap(t *testing.T) {
	bothAttachers(t, func(t *testing.T, s *site) {
		source, a := s.Host("wan"), s.Host("a")
		group, bridge, ports := groupOf(wire.IPv4, 1), s.Index(s.Name), []int{s.Index("a"), s.Index("wan")}
		// Only what the programs flood gets through.
		s.SetPort("a", lab.MulticastFlood, 0)
		start := func(stale []uint32) *Programs {
			p := s.load()
			must(t, p.SetFlood(bridge, only(group), nil))
			for _, port := range ports {
				must(t, p.SetPort(port, PortConfig{Bridge: bridge}))
				s.asDaemon(func() error { return p.Attach(port, PortDevice, stale) })
			}
			must(t, p.Close())
			return p
		}
		a.Tap()
		p := start(nil)
		stream := source.Stream(lab.Flow{Group: group}, 1000)
		for range 2 {
			p = start(p.IDs())
		}
		stream.Stop()

		if d := a.Tap().Delivery(stream); !d.Complete() {
			t.Errorf("during the restarts: %v", d)
		}
		if slices.Contains(destinations(a, group), broadcast) {
			t.Error("a frame left with the broadcast MAC")
		}
		for _, port := range ports {
			s.expect(port, ingress, p.portHooks.entering)
			s.expect(port, egress, p.portHooks.leaving)
		}
	})
}

func TestStaleProgramsAreFoundByNameWithoutTheirIDs(t *testing.T) {
	bothAttachers(t, func(t *testing.T, s *site) {
		old, p, index := s.load(), s.load(), s.Index(s.Name)
		must(t, s.Do(func() error {
			return errors.Join(old.Attach(index, BridgeDevice, nil), p.Attach(index, BridgeDevice, nil))
		}))
		s.expect(index, egress, p.bridgeHooks.entering)
	})
}

func TestOtherProgramsStayAndStillRun(t *testing.T) {
	bothAttachers(t, func(t *testing.T, s *site) {
		source, a := s.Host("wan"), s.Host("a")
		old, p, index := s.load(), s.load(), s.Index("wan")
		flow := lab.Flow{Group: groupOf(wire.IPv4, 1)}
		last := s.foreign(index, ingress, drop)
		s.asDaemon(func() error { return old.Attach(index, PortDevice, nil) })
		first := s.foreign(index, ingress, next)
		s.expect(index, ingress, first, old.portHooks.entering, last)
		if got := source.Measure(flow, 3, a)[0]; got != 0 {
			t.Errorf("%d packets escaped the later filter", got)
		}

		s.asDaemon(func() error { return errors.Join(p.Attach(index, PortDevice, old.IDs()), p.Detach(index)) })
		s.expect(index, ingress, first, last)
		s.expect(index, egress)
	})
}

func TestVanishedDeviceDetachesButDoesNotAttach(t *testing.T) {
	bothAttachers(t, func(t *testing.T, s *site) {
		s.Host("a")
		p, index := s.load(), s.Index("a")
		s.asDaemon(func() error { return p.Attach(index, PortDevice, nil) })
		s.Delete("a")
		s.asDaemon(func() error {
			return errors.Join(p.DetachIngress(index, PortDevice), p.Detach(index))
		})
		if err := s.Do(func() error { return p.Attach(index, PortDevice, nil) }); !errors.Is(err, unix.ENODEV) {
			t.Errorf("Attach returned %v, want ENODEV", err)
		}
	})
}

func TestPortsAttachInParallel(t *testing.T) {
	bothAttachers(t, func(t *testing.T, s *site) {
		p := s.load()
		var ports []int
		for _, name := range []string{"a", "b", "c", "d", "e", "f", "g", "h"} {
			s.Veth(name, s.Namespace, name+"-peer")
			ports = append(ports, s.Index(name))
		}
		var all errgroup.Group
		for _, port := range ports {
			all.Go(func() error {
				return s.Do(func() error { return errors.Join(p.SetPort(port, PortConfig{}), p.Attach(port, PortDevice, nil)) })
			})
		}
		must(t, all.Wait())
		for _, port := range ports {
			s.expect(port, ingress, p.portHooks.entering)
			s.expect(port, egress, p.portHooks.leaving)
		}
	})
}

func TestClsactRefusesAnIngressQdisc(t *testing.T) {
	s := &site{labtest.New(t).Switch(), t, clsact{}}
	p, index := s.load(), s.Index(s.Name)
	must(t, s.Netlink.QdiscAdd(&netlink.Ingress{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Parent: netlink.HANDLE_INGRESS}}))
	if err := s.Do(func() error { return p.Attach(index, BridgeDevice, nil) }); !errors.Is(err, errIngressQdisc) {
		t.Errorf("got %v", err)
	}
	s.expect(index, ingress)
}

func TestClsactYieldsAPriorityThatItCannotShare(t *testing.T) {
	s := &site{labtest.New(t).Switch(), t, clsact{}}
	p, index := s.load(), s.Index(s.Name)
	other := s.foreign(index, ingress, next)
	must(t, s.Netlink.FilterAdd(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: egress.parent(), Priority: 1, Protocol: unix.ETH_P_ARP},
		Fd:          other.program.FD(),
		Name:        other.name,
	}))
	s.asDaemon(func() error { return p.Attach(index, BridgeDevice, nil) })
	s.expect(index, egress, other, p.bridgeHooks.entering)
}
