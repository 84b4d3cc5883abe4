// Package bpfload loads an embedded eBPF object into the kernel.
//
// The full build leaves that to cilium/ebpf. Its reader knows every kind of object, and
// is too large for the small build. That reads only what snoopd's objects use.
package bpfload

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/memory"
)

// Load loads an object, and assigns its maps and programs to the tagged fields of a struct.
func Load(object []byte, to any) error {
	err := load(object, to, func(*ebpf.CollectionSpec) {})
	if errors.Is(err, unix.EACCES) { // the verifier's refusal
		return load(object, to, Blind)
	}
	return err
}

func load(object []byte, to any, edit func(*ebpf.CollectionSpec)) error {
	if small {
		return loadPlain(object, to, edit)
	}
	spec, err := ebpf.LoadCollectionSpecFromReader(bytes.NewReader(object))
	if err != nil {
		return err
	}
	fit(spec, memory.Share)
	edit(spec)
	return spec.LoadAndAssign(to, nil)
}

// Blind has every peek of bpf/c/kernel.h fail, so that the programs read the frame the slow way.
// Without CAP_PERFMON, some kernels before 6.6 let no program compare two pointers into it.
func Blind(spec *ebpf.CollectionSpec) {
	const dataField, dataEndField, peekLength = 76, 80, 8
	reads := func(i *asm.Instruction, field int16) bool {
		return i.OpCode == asm.LoadMemOp(asm.Word) && i.Offset == field
	}
	for _, p := range spec.Programs {
		for code := p.Instructions; len(code) >= peekLength; code = code[1:] {
			if reads(&code[0], dataField) && reads(&code[1], dataEndField) && code[3].OpCode.JumpOp() == asm.JGT {
				for i, failed := 0, asm.Mov.Imm(code[0].Dst, -1); i < peekLength; i++ {
					failed.Metadata = code[i].Metadata
					code[i] = failed
				}
			}
		}
	}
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

func loadPlain(object []byte, to any, edit func(*ebpf.CollectionSpec)) error {
	spec, err := read(object)
	if err != nil {
		return fmt.Errorf("read the object: %w", err)
	}
	fit(spec, memory.Share)
	edit(spec)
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
	return assign(&loaded, reflect.ValueOf(to))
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
