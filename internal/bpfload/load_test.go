package bpfload

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/google/go-cmp/cmp"
	"golang.org/x/sys/cpu"

	"github.com/snoopd/snoopd/internal/lab/labtest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// outline is all that the kernel is told of the programs, and of the maps that they use.
func outline(spec *ebpf.CollectionSpec) map[string][]any {
	parts := map[string][]any{}
	for name, p := range spec.Programs {
		parts[name] = []any{p.Name, p.Type, p.AttachType, p.Flags, p.License}
		for _, i := range p.Instructions {
			parts[name] = append(parts[name], [...]any{i.OpCode, i.Dst, i.Src, i.Offset, i.Constant, i.Reference()})
			if m := spec.Maps[i.Reference()]; m != nil {
				parts["map "+i.Reference()] = []any{m.Name, m.Type, m.KeySize, m.ValueSize, m.MaxEntries, m.Flags, m.Pinning, m.Contents}
			}
		}
	}
	return parts
}

func TestTheSmallBuildReadsEveryObjectAsTheLibraryDoes(t *testing.T) {
	for _, pattern := range []string{"../../bpf/*.o", "../*/*.o"} {
		paths, _ := filepath.Glob(pattern)
		if len(paths) == 0 {
			t.Errorf("no object matches %s", pattern)
		}
		for _, path := range paths {
			object, err := os.ReadFile(path)
			must(t, err)
			want, err := ebpf.LoadCollectionSpecFromReader(bytes.NewReader(object))
			must(t, err)
			got, err := read(object)
			must(t, err)
			if diff := cmp.Diff(outline(want), outline(got)); diff != "" {
				t.Errorf("%s (-library +own):\n%s", path, diff)
			}
		}
	}
}

func TestOnlyLargeHashTablesShrinkWithTheMemory(t *testing.T) {
	for _, c := range []struct {
		kind       ebpf.MapType
		size, want uint32
	}{{ebpf.PerCPUHash, 65536, 4096}, {ebpf.Hash, 2048, 1024}, {ebpf.Hash, 64, 64}, {ebpf.Array, 4096, 4096}, {ebpf.LPMTrie, 4096, 4096}} {
		m := &ebpf.MapSpec{Type: c.kind, MaxEntries: c.size}
		fit(&ebpf.CollectionSpec{Maps: map[string]*ebpf.MapSpec{"m": m}}, func(size int) int { return size / 16 })
		if m.MaxEntries != c.want {
			t.Errorf("a %s of %d entries has %d, want %d", c.kind, c.size, m.MaxEntries, c.want)
		}
	}
}

func TestTheSmallBuildLoadsProgramsThatUseTheAssignedMaps(t *testing.T) {
	labtest.New(t)
	order := "el"
	if cpu.IsBigEndian {
		order = "eb"
	}
	object, err := os.ReadFile("../../bpf/objects_bpf" + order + ".o")
	must(t, err)
	var loaded struct {
		Program *ebpf.Program `ebpf:"snoopd_port_in"`
		Leases  *ebpf.Map     `ebpf:"leases"`
	}
	must(t, loadPlain(object, &loaded, Blind))
	defer loaded.Program.Close()
	defer loaded.Leases.Close()

	program, err := loaded.Program.Info()
	must(t, err)
	leases, err := loaded.Leases.Info()
	must(t, err)
	used, _ := program.MapIDs()
	if id, _ := leases.ID(); program.Name != "snoopd_port_in" || !slices.Contains(used, id) {
		t.Errorf("%s uses the maps %v, and the lease is in %d", program.Name, used, id)
	}
}
