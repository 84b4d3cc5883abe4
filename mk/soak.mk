# SEEDS networks are tried, from FIRST_SEED on, and SOAK_PARALLEL of them at a time.
SEEDS ?= 100
FIRST_SEED ?= 1
SOAK_PARALLEL ?= 10
# SOAK=AfterRandomChanges holds explain against real packets instead.
SOAK ?= ^TestSnoopdIsNeverWorseThanSnoopingOff

.PHONY: soak

soak: build ## Compare snoopd with snooping off on many random networks (uses sudo; SEEDS, FIRST_SEED, TAPS=1)
	@scripts/setup test
	SNOOPD_BINARY='$(CURDIR)/build/snoopd' go test -count=1 -timeout=0 -exec '$(CURDIR)/scripts/as-root' \
		-run '$(value SOAK)' ./test -v -parallel $(SOAK_PARALLEL) -seeds $(SEEDS) -first-seed $(FIRST_SEED) $(if $(TAPS),-taps)
