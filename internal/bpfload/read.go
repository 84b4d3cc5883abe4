package bpfload

import (
	"bytes"
	"debug/elf"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/btf"
	"golang.org/x/sys/unix"
)

// reader understands maps made with MAP of bpf/c/kernel.h, global variables, and tc programs
// and socket filters that call no function of their own. A test holds it to the library's.
type reader struct {
	*elf.File
	symbols []elf.Symbol
	types   *btf.Spec
	spec    ebpf.CollectionSpec
}

func read(object []byte) (*ebpf.CollectionSpec, error) {
	file, err := elf.NewFile(bytes.NewReader(object))
	if err != nil {
		return nil, err
	}
	r := reader{File: file, spec: ebpf.CollectionSpec{Maps: map[string]*ebpf.MapSpec{}, Programs: map[string]*ebpf.ProgramSpec{}}}
	if r.symbols, err = file.Symbols(); err != nil {
		return nil, err
	}
	if r.types, err = btf.LoadSpecFromReader(bytes.NewReader(object)); err != nil {
		return nil, err
	}
	for _, symbol := range r.symbols {
		if elf.ST_TYPE(symbol.Info) == elf.STT_FUNC {
			err = r.addProgram(symbol)
		} else if r.isMap(symbol) {
			err = r.addMap(symbol.Name)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", symbol.Name, err)
		}
	}
	return &r.spec, nil
}

func (r *reader) isMap(symbol elf.Symbol) bool {
	return int(symbol.Section) < len(r.Sections) && r.Sections[symbol.Section].Name == ".maps"
}

// contents returns a section's bytes, or nothing if there is no such section.
func contents(section *elf.Section) ([]byte, error) {
	switch {
	case section == nil:
		return nil, nil
	case section.Type == elf.SHT_NOBITS:
		return make([]byte, section.Size), nil
	}
	return io.ReadAll(section.Open())
}

// addMap reads a struct of pointers: to the key, to the value, and to arrays whose lengths are the numbers.
func (r *reader) addMap(name string) error {
	var variable *btf.Var
	if err := r.types.TypeByName(name, &variable); err != nil {
		return err
	}
	m := &ebpf.MapSpec{Name: name}
	for _, member := range variable.Type.(*btf.Struct).Members {
		target := member.Type.(*btf.Pointer).Target
		size, err := btf.Sizeof(target)
		if err != nil {
			return err
		}
		const intSize = 4
		switch number := uint32(size / intSize); member.Name {
		case "key":
			m.Key, m.KeySize = target, uint32(size)
		case "value":
			m.Value, m.ValueSize = target, uint32(size)
		case "type":
			m.Type = ebpf.MapType(number)
		case "max_entries":
			m.MaxEntries = number
		case "map_flags":
			m.Flags = number
		default:
			return fmt.Errorf("unknown attribute %s", member.Name)
		}
	}
	r.spec.Maps[name] = m
	return nil
}

// addVariables makes a section of variables into a map of one entry.
func (r *reader) addVariables(section *elf.Section) error {
	if r.spec.Maps[section.Name] != nil {
		return nil
	}
	data, err := contents(section)
	m := &ebpf.MapSpec{
		Name: section.Name, Type: ebpf.Array, KeySize: 4, ValueSize: uint32(len(data)), MaxEntries: 1,
		Contents: []ebpf.MapKV{{Key: uint32(0), Value: data}},
	}
	if section.Flags&elf.SHF_WRITE == 0 {
		m.Flags = unix.BPF_F_RDONLY_PROG
	}
	r.spec.Maps[section.Name] = m
	return err
}

func (r *reader) addProgram(symbol elf.Symbol) error {
	section := r.Sections[symbol.Section]
	p := &ebpf.ProgramSpec{Name: symbol.Name}
	switch section.Name {
	case "tc":
		p.Type = ebpf.SchedCLS
	case "socket":
		p.Type = ebpf.SocketFilter
	default:
		return fmt.Errorf("unknown section %s", section.Name)
	}
	licence, err := contents(r.Section("license"))
	if err != nil {
		return err
	}
	p.License = strings.TrimRight(string(licence), "\x00")
	code := io.NewSectionReader(section, int64(symbol.Value), int64(symbol.Size))
	if p.Instructions, err = asm.AppendInstructions(nil, code, r.ByteOrder, "linux"); err != nil {
		return err
	}
	targets, err := r.relocations(section)
	for each := p.Instructions.Iterate(); err == nil && each.Next(); {
		if target, found := targets[symbol.Value+each.Offset.Bytes()]; found {
			err = r.refer(each.Ins, target)
		}
	}
	r.spec.Programs[symbol.Name] = p
	return err
}

// relocations returns what the instructions of a section refer to, by their offset.
func (r *reader) relocations(section *elf.Section) (map[uint64]*elf.Symbol, error) {
	const entrySize = 16
	table, err := contents(r.Section(".rel" + section.Name))
	targets := map[uint64]*elf.Symbol{}
	for entry := range slices.Chunk(table, entrySize) {
		// Symbols leaves out number 0.
		targets[r.ByteOrder.Uint64(entry)] = &r.symbols[elf.R_SYM64(r.ByteOrder.Uint64(entry[8:]))-1]
	}
	return targets, err
}

// refer points an instruction at a map or a variable.
func (r *reader) refer(instruction *asm.Instruction, target *elf.Symbol) error {
	if !instruction.OpCode.IsDWordLoad() || target.Section == elf.SHN_UNDEF {
		return fmt.Errorf("%s is neither a map nor a variable", target.Name)
	}
	if r.isMap(*target) {
		instruction.Src = asm.PseudoMapFD
		*instruction = instruction.WithReference(target.Name)
		return nil
	}
	section := r.Sections[target.Section]
	instruction.Src, instruction.Constant = asm.PseudoMapValue, (instruction.Constant+int64(target.Value))<<32
	*instruction = instruction.WithReference(section.Name)
	return r.addVariables(section)
}
