# There is also mipsle, which QEMU runs too slowly for the tests that keep time.
PROCESSORS ?= armv7 s390x

.PHONY: test-processors FORCE

build/processors/%: build/release/%/snoopd-small FORCE
	$(TARGET) $(FOR_PROCESSOR) go test $(FLAGS_FOR_PROCESSOR) -trimpath -vet=off -ldflags '-s -w' -tags processors \
		-c -o $@/ ./bpf ./pkg/mdb ./pkg/ports ./test
	cp $< $@/snoopd

test-processors: $(PROCESSORS:%=build/processors/%) ## Run the small build on 32-bit and big-endian kernels, and in 64 MB (PROCESSORS, PARTS, RUN)
	PARTS='$(PARTS)' RUN='$(value RUN)' scripts/test-processors $(PROCESSORS)
