# MEASURES narrows the benchmark, as in MEASURES=join,forward.
MEASURES ?=
CHART ?= build/performance.svg

.PHONY: bench bench-trunk

bench: build ## Measure snoopd beside the kernel's own snooping (uses sudo; MEASURES, CHART)
	CGO_ENABLED=0 go build -o build/bench ./bench
	CGO_ENABLED=0 go build -trimpath -tags small -ldflags '-s -w $(LDFLAGS)' -o build/snoopd-small ./cmd/snoopd
	@scripts/as-root build/bench -snoopd build/snoopd -small build/snoopd-small -only '$(MEASURES)' -chart '$(CHART)'

bench-trunk: build ## Measure 48 ports with every VLAN, under Linux 6.12 in QEMU
	CGO_ENABLED=0 go build -o build/bench ./bench
	@scripts/vm 6.12 build/bench -snoopd build/snoopd -only trunk
