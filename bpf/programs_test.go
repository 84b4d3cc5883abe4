package bpf

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestConstantsMatchThePrograms(t *testing.T) {
	got := [...]uint32{MarkToStack, MarkKernelOnly, MarkDiverted, MarkTunnel, markRecall, MaxUnicast}
	want := [...]uint32{uint32(tcMarkMARK_TO_STACK), uint32(tcMarkMARK_KERNEL_ONLY), uint32(tcMarkMARK_DIVERTED), uint32(tcMarkMARK_TUNNEL), uint32(tcMarkMARK_RECALL), uint32(tcLimitMAX_UNICAST)}
	if got != want {
		t.Errorf("Go has %#x, C has %#x", got, want)
	}
}

func TestLoadNamesTheMissingCapability(t *testing.T) {
	n := labtest.New(t).Namespace()
	loadIn(t, n) // so that the library's cached probes run with capabilities
	for name, missing := range map[string]int{"CAP_BPF": unix.CAP_BPF, "CAP_NET_ADMIN": unix.CAP_NET_ADMIN} {
		err := withCaps(n, daemonCaps&^(uint64(1)<<missing), func() error {
			_, err := Load()
			return err
		})
		if !errors.Is(err, unix.EPERM) || !strings.Contains(err.Error(), name) || strings.Contains(err.Error(), "\n") {
			t.Errorf("without %s: %v", name, err)
		}
	}
}

func TestThePackedObjectIsTheOneThatIsTested(t *testing.T) {
	object, err := unpackObject()
	if must(t, err); string(object) != string(_TcBytes) {
		t.Error("they differ: run 'make generate'")
	}
}

// The verifier gives up at a million, and its work is most of a start on a slow processor.
func TestTheVerifierHasRoomToSpare(t *testing.T) {
	p := loadIn(t, labtest.New(t).Namespace())
	for _, h := range []hook{p.portHooks.entering, p.portHooks.leaving, p.bridgeHooks.entering, p.bridgeHooks.leaving} {
		info, err := h.program.Info()
		must(t, err)
		steps, _ := info.VerifiedInstructions()
		if t.Log(h.name, steps); steps == 0 || steps > 100_000 {
			t.Errorf("%s took %d steps", h.name, steps)
		}
	}
}

func TestLeaseRunsOut(t *testing.T) {
	r := newRig(t)
	report := build(t, controlMessages(wire.IPv4)["report"])
	r.onIngress("a report under the lease", report, dropped)

	must(t, r.Renew(20*time.Millisecond))
	labtest.Eventually(t, labtest.Patience, func() error {
		if got := r.fate(r.portHooks.entering, report); got != passed {
			return fmt.Errorf("the report was %s", got)
		}
		return nil
	})
}

func TestRemovalLeavesTheMapsEmptyAndTheLookupFlagsClear(t *testing.T) {
	r := newRig(t)
	const otherBridge = testBridge + 1
	must(t, r.SetPort(testPort, PortConfig{Bridge: testBridge, VLANFiltering: true}))
	for _, f := range []wire.Family{wire.IPv4, wire.IPv6} {
		for vlan := range uint16(3) {
			group := groupOf(f, 1)
			must(t,
				r.SetGuard(testPort, vlan, true),
				r.SetRule(Key{testPort, vlan, group}, Rule{Sources: sources(f, 0, 3), Unicast: []wire.MAC{senderMAC}}),
				r.SetMembersOnly(testPort, vlan, f, true),
				r.SetRegistered(testBridge, vlan, group, true),
				r.SetFlood(testBridge, only(group), map[uint16]FloodPolicy{vlan: {Unregistered: true}}),
			)
		}
	}
	must(t, r.SetRegistered(otherBridge, 0, groupOf(wire.IPv4, 1), true), r.RemovePort(testPort), r.RemoveBridge(testBridge))

	m := r.maps
	got := [...]int{entries(t, m.Ports), entries(t, m.Guards), entries(t, m.Rules), entries(t, m.Unicast), entries(t, m.Floods), entries(t, m.Registered)}
	if want := [...]int{5: 1}; got != want {
		t.Errorf("the maps hold %v entries, want %v: only the other bridge's", got, want)
	}
	if r.flags.written != (tcLookupFlags{Epoch: r.flags.written.Epoch}) {
		t.Errorf("lookup flags are set: %v", r.flags.written)
	}
}

func BenchmarkPrograms(b *testing.B) {
	r := newRig(b)
	stream, listed := data(groupOf(wire.IPv4, 1)), addr("239.255.255.250")
	must(b, r.SetFlood(testBridge, only(listed), nil))
	measure := func(name string, h hook, frame []byte) {
		b.Run(name, func(b *testing.B) {
			must(b, r.namespace.Do(func() error {
				_, each, err := h.program.Benchmark(frame, b.N, b.ResetTimer)
				b.ReportMetric(float64(each), "ns/op")
				return err
			}))
		})
	}
	empty, err := ebpf.NewProgram(returning(next))
	must(b, err)
	defer func() { _ = empty.Close() }()
	measure("empty program", hook{program: empty}, stream)
	measure("ingress/unicast", r.portHooks.entering, sentTo(senderMAC, stream))
	measure("ingress/multicast", r.portHooks.entering, stream)
	measure("egress/unicast", r.portHooks.leaving, sentTo(senderMAC, stream))
	measure("egress/multicast", r.portHooks.leaving, stream)
	must(b, r.SetRule(Key{testPort, 0, groupOf(wire.IPv4, 1)}, Rule{Include: true, Sources: sources(wire.IPv4, 0, 64)}))
	measure("egress/64 sources", r.portHooks.leaving, stream)
	must(b, r.SetPort(testPort, PortConfig{Bridge: testBridge, VLANFiltering: true}))
	measure("ingress/VLAN filtering", r.portHooks.entering, stream)
}
