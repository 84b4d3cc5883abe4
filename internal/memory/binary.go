package memory

import (
	"debug/elf"
	"runtime"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// block is what the kernel maps, at the least, for a fault in a file. It is a multiple of every page size.
const block = 64 << 10

// A span is a part of the address space.
type span struct{ start, end uintptr }

// binary is the running program's file, as it is mapped.
type binary struct {
	// cold holds the tables for tracebacks and the code that is not spared, and warm is the size of the rest.
	cold []span
	warm int
}

// surveyBinary spares the functions whose names have one of some prefixes. It finds
// nothing cold in a program that is relocated or packed, whose pages are not those of its file.
func surveyBinary(spared []string) (b binary) {
	file, err := elf.Open("/proc/self/exe")
	if err != nil {
		return b
	}
	defer file.Close()
	text, tables := file.Section(".text"), file.Section(".gopclntab")
	if file.Type != elf.ET_EXEC || text == nil || tables == nil || (text.Flags|tables.Flags)&elf.SHF_WRITE != 0 {
		return b
	}
	for _, segment := range file.Progs {
		if segment.Type == elf.PT_LOAD {
			b.warm += int(segment.Filesz)
		}
	}
	for code := blocksWithin(text); code.start < code.end; code.start += block {
		if !holdsAny(code.start, spared) {
			b.addCold(span{code.start, code.start + block})
		}
	}
	b.addCold(blocksWithin(tables))
	// A fault may map a whole folio of up to 2 MB, but only within one mapping. This flag, which
	// changes nothing for a file's clean pages, gives each span a mapping of its own.
	b.advise(unix.MADV_DONTDUMP)
	return b
}

func (b *binary) addCold(s span) {
	b.warm -= int(s.end - s.start)
	if last := len(b.cold) - 1; last >= 0 && b.cold[last].end == s.start {
		b.cold[last].end = s.end
	} else {
		b.cold = append(b.cold, s)
	}
}

func blocksWithin(section *elf.Section) span {
	return span{uintptr(section.Addr+block-1) &^ (block - 1), uintptr(section.Addr+section.Size) &^ (block - 1)}
}

// holdsAny reports whether a block has a function with one of some prefixes.
func holdsAny(start uintptr, prefixes []string) bool {
	const stride = 256 // it misses only the shortest functions
	var entry uintptr
	for pc := start; pc < start+block; pc += stride {
		f := runtime.FuncForPC(pc)
		if f == nil || f.Entry() == entry {
			continue
		}
		// The code at pc may have been inlined from another package. A generic function lies among those that use it.
		entry = f.Entry()
		name := runtime.FuncForPC(entry).Name()
		if !strings.Contains(name, "[") && slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(name, prefix) }) {
			return true
		}
	}
	return false
}

// unmapCold leaves the pages to the kernel's cache, from where they come back when they are touched.
func (b *binary) unmapCold() { b.advise(unix.MADV_DONTNEED) }

// advise ignores a failure, which only leaves pages resident.
func (b *binary) advise(advice uintptr) {
	for _, s := range b.cold {
		_, _, _ = unix.Syscall(unix.SYS_MADVISE, s.start, s.end-s.start, advice)
	}
}
