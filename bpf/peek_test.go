package bpf

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"

	"github.com/snoopd/snoopd/internal/bpfload"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestBlindProgramsHaveNoPointerIntoTheFrame(t *testing.T) {
	const dataField, dataEndField = 76, 80
	pointers := func(spec *ebpf.CollectionSpec) (n int) {
		for _, p := range spec.Programs {
			for i, load := range p.Instructions[1:] {
				if before := p.Instructions[i]; load.OpCode == asm.LoadMemOp(asm.Word) && before.Offset == dataField && load.Offset == dataEndField {
					n++
				}
			}
		}
		return n
	}
	spec, err := loadTc()
	must(t, err)
	before := pointers(spec)
	if bpfload.Blind(spec); before == 0 || pointers(spec) > 0 {
		t.Errorf("of %d, %d are left", before, pointers(spec))
	}
}

// Blind programs take the long way with every frame, so they show what a short cut must come to.
func TestShortCutsChangeNoVerdict(t *testing.T) {
	quick := newRig(t)
	blind := &rig{Programs: loadIn(t, quick.namespace, bpfload.Blind), tb: t, cameFrom: quick.cameFrom}
	frames := everyControlFrame(t)
	for _, f := range []wire.Family{wire.IPv4, wire.IPv6} {
		for n := range byte(3) {
			frames = append(frames, dataFrom(sourceOf(f, 1), groupOf(f, n)), dataFrom(sourceOf(f, 2), groupOf(f, n)), sentTo(broadcast, data(groupOf(f, n))))
		}
		for _, r := range []*rig{quick, blind} {
			must(t, r.SetPort(testPort, PortConfig{Bridge: testBridge}), r.Renew(1<<50),
				r.SetFlood(testBridge, FloodPolicy{Groups: []netip.Prefix{netip.MustParsePrefix("239.128.0.0/16"), netip.MustParsePrefix("ff14::/16")}}, nil),
				r.SetRule(Key{Port: testPort, Group: groupOf(f, 1)}, Rule{Include: true, Sources: []netip.Addr{sourceOf(f, 1)}}))
		}
	}
	random, seen := rand.New(rand.NewPCG(5, 6)), map[verdict]bool{}
	for range 2000 {
		frame := append(generate(random, frames), make([]byte, 20)...) // the kernel runs no program on half an IPv6 header
		for _, pair := range [][2]hook{
			{quick.portHooks.entering, blind.portHooks.entering}, {quick.portHooks.leaving, blind.portHooks.leaving},
			{quick.bridgeHooks.entering, blind.bridgeHooks.entering},
		} {
			got, want := quick.run(pair[0], frame, 0), blind.run(pair[1], frame, 0)
			if seen[want.verdict] = true; got.verdict != want.verdict || got.mark != want.mark || !bytes.Equal(got.frame, want.frame) {
				t.Fatalf("%s makes %x of %x, and the long way %x", pair[0].name, got, frame, want)
			}
		}
	}
	if !seen[next] || !seen[drop] {
		t.Errorf("the only verdicts were %v", seen)
	}
}
