// Package bpfload loads an embedded eBPF object into the kernel.
//
// The full build leaves that to cilium/ebpf. Its reader knows every kind of object, and
// is too large for the small build. That reads only what snoopd's objects use.
package bpfload

import (
	"bytes"
	"fmt"

	"github.com/cilium/ebpf"

	"github.com/snoopd/snoopd/internal/memory"
)

// Load loads an object, and assigns its maps and programs to the tagged fields of a struct.
func Load(object []byte, to any) error {
	if small {
		return loadPlain(object, to)
	}
	spec, err := ebpf.LoadCollectionSpecFromReader(bytes.NewReader(object))
	if err != nil {
		return err
	}
	fit(spec, memory.Share)
	return spec.LoadAndAssign(to, nil)
}

// fit shrinks the large hash tables, whose buckets take memory even while they are empty.
func fit(spec *ebpf.CollectionSpec, share func(int) int) {
	const leftAlone = 1024
	for _, m := range spec.Maps {
		if m.MaxEntries > leftAlone && (m.Type == ebpf.Hash || m.Type == ebpf.PerCPUHash) {
			m.MaxEntries = uint32(max(share(int(m.MaxEntries)), leftAlone))
		}
	}
}

func loadPlain(object []byte, to any) error {
	spec, err := read(object)
	if err != nil {
		return fmt.Errorf("read the object: %w", err)
	}
	fit(spec, memory.Share)
	loaded := ebpf.Collection{Maps: map[string]*ebpf.Map{}, Programs: map[string]*ebpf.Program{}}
	defer loaded.Close() // what was not assigned
	for name, m := range spec.Maps {
		created, err := ebpf.NewMap(m)
		if err != nil {
			return fmt.Errorf("map %s: %w", name, err)
		}
		loaded.Maps[name] = created
	}
	for name, p := range spec.Programs {
		program, err := loadProgram(p, loaded.Maps)
		if err != nil {
			return fmt.Errorf("program %s: %w", name, err)
		}
		loaded.Programs[name] = program
	}
	return loaded.Assign(to)
}

func loadProgram(spec *ebpf.ProgramSpec, maps map[string]*ebpf.Map) (*ebpf.Program, error) {
	for i := range spec.Instructions {
		if instruction := &spec.Instructions[i]; instruction.Reference() != "" {
			if err := instruction.AssociateMap(maps[instruction.Reference()]); err != nil {
				return nil, err
			}
		}
	}
	return ebpf.NewProgram(spec)
}
