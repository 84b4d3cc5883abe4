# A router's flash is small, so MIPS_FLAGS turn inlining off, except where the
# daemon spends its time. If the binary outgrows the limit, look first for
# an import of what the tag small leaves out (see internal/cli/build_full.go),
# net.Dial and net.Listen (the resolver, 280 kB), the ready-made calls of
# vishvananda/netlink (280 kB and up), slices.SortFunc on a new type (25 kB each), and
# anything that calls reflect's MethodByName, such as text/template (2 MB).
INLINED := runtime internal/runtime/... internal/abi math/bits sync/atomic encoding/binary net/netip ./pkg/wire ./pkg/snoop
MIPS_FLAGS := -gcflags=all=-l $(INLINED:%=-gcflags=%=)
SIZE_LIMIT := 8000000

.PHONY: check-size
check-size: build/release/mips/snoopd-small ## Check that the small mips binary is under 8 MB
	@size=$$(wc -c <$<); \
		echo "$< has $$size bytes; the limit is $(SIZE_LIMIT)."; \
		[ "$$size" -lt $(SIZE_LIMIT) ]
