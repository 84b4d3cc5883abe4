# A router's flash is small, so the mips builds give up some speed for size. If the
# binary outgrows the limit, look first for an import of what the tag small leaves out
# (see internal/cli/build_full.go), net.Dial and net.Listen (the resolver, 280 kB), any other socket of net (65 kB), the
# ready-made calls of vishvananda/netlink (280 kB and up), cilium/ebpf's link (50 kB) and
# its LoadCollectionSpec, which bpf2go's functions call (180 kB; use internal/bpfload), slices.Sort or
# SortFunc on a new type, as in os.ReadDir (15 kB each; sort.Slice and internal/sorted are free), a long generic function,
# and anything that calls reflect's MethodByName, such as text/template (2 MB).

# A generic function's name spells out its types, unless they are hashed (170 kB); all
# packages have to agree on that. Iterators that misbehave are caught by the other builds' tests.
EVERYWHERE := -d=maxshapelen=64,rangefunccheck=0
# No second copy of a defer or an append for the common case, and the linker may drop any map that nothing reads.
EVERYWHERE += -d=noopendefer=1,variablemakethreshold=0,wrapglobalmapctl=2
# Inlining adds 500 kB, so only these have it. The daemon spends its time in the first line, and without
# inlining the runtime crashes. Inlining shrinks those of the second. The libraries import those of the
# third and hardly use them; with errors.New inlined, their variables need no code and can be dropped.
INLINED := runtime internal/runtime/... internal/abi math/bits sync/atomic encoding/binary net/netip
INLINED += cmp crypto/... internal/byteorder internal/strconv sync
INLINED += errors debug/dwarf go/... encoding/csv encoding/xml math/big os/exec vendor/...
MIPS_FLAGS := '-gcflags=all=$(EVERYWHERE) -l' $(INLINED:%='-gcflags=%=$(EVERYWHERE)')
# The older garbage collector is 28 kB smaller.
MIPS_EXPERIMENT := nogreenteagc

# The linker pads each segment for pages of 64 KiB. Routers have 4 KiB, and Loongson, which is little-endian, 16.
build/release/mips/snoopd-small: LDFLAGS += -R 4096
build/release/mipsle/snoopd-small: LDFLAGS += -R 16384

SIZE_LIMIT := 8000000

.PHONY: check-size
check-size: build/release/mips/snoopd-small ## Check that the small mips binary is under 8 MB
	@size=$$(wc -c <$<); \
		echo "$< has $$size bytes; the limit is $(SIZE_LIMIT)."; \
		[ "$$size" -lt $(SIZE_LIMIT) ]
