# MEASURES narrows the benchmark, as in MEASURES=join,forward.
MEASURES ?=
CHART ?= build/performance.svg

.PHONY: bench

bench: build ## Measure snoopd beside the kernel's own snooping (uses sudo; MEASURES, CHART)
	CGO_ENABLED=0 go build -o build/bench ./bench
	@scripts/as-root build/bench -snoopd build/snoopd -only '$(MEASURES)' -chart '$(CHART)'
