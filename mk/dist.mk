ARCHES ?= amd64 arm64 armv7 mips mipsle riscv64
IMAGE ?= snoopd
# ENGINE is podman or docker; by default, the first that works.
ENGINE ?=

RELEASE := VERSION='$(VERSION)' COMMIT='$(COMMIT)'
NATIVE = $(patsubst arm,armv7,$(shell go env GOHOSTARCH))

.PHONY: dist image test-dist test-packages check-reproducible test-mips FORCE

# The settings that change the code are all given, whatever the builder's own are.
# Some ARMv7 routers have no FPU, and snoopd hardly needs one.
TARGET = CGO_ENABLED=0 GOOS=linux GOFLAGS=-mod=readonly GOAMD64=v1 GOARM64=v8.0 GOARM=7,softfloat GOMIPS=softfloat GORISCV64=rva20u64

# These two are for rules whose stem is a processor.
FOR_PROCESSOR = GOARCH=$(patsubst armv7,arm,$*) GOEXPERIMENT=$(if $(filter mips%,$*),$(MIPS_EXPERIMENT))
FLAGS_FOR_PROCESSOR = $(if $(filter mips%,$*),$(MIPS_FLAGS))

RELEASE_BUILD = $(TARGET) $(FOR_PROCESSOR) go build $(FLAGS_FOR_PROCESSOR) -trimpath -buildvcs=false \
	-ldflags '-s -w -buildid= $(LDFLAGS)' -o $@

build/release/%/snoopd: FORCE
	$(RELEASE_BUILD) ./cmd/snoopd

build/release/%/snoopd-small: FORCE
	$(RELEASE_BUILD) -tags small,stamped ./cmd/snoopd

dist: $(ARCHES:%=build/release/%/snoopd-small)
dist: $(foreach arch,$(sort $(ARCHES) $(NATIVE)),build/release/$(arch)/snoopd) ## Build full and small static binaries, .deb, .ipk and .apk packages and checksums in dist/ (ARCHES)
	$(RELEASE) scripts/dist build/release/$(NATIVE)/snoopd $(ARCHES)

image: build/release/$(NATIVE)/snoopd ## Build the container image, with podman or Docker (ENGINE, IMAGE)
	ENGINE='$(ENGINE)' scripts/image $< '$(IMAGE)'

test-dist: ARCHES = $(NATIVE)
test-dist: ## Test Docker, Compose, podman, the .deb, the OpenWrt files and go install (uses sudo; ARCHES, RUN)
	@scripts/setup test dist
	$(MAKE) dist ARCHES='$(ARCHES)'
	@mkdir -p build/results
	CGO_ENABLED=0 SNOOPD_DIST='$(CURDIR)/dist' SNOOPD_BINARY='$(CURDIR)/dist/snoopd-linux-$(NATIVE)' \
		scripts/tool gotestsum --jsonfile build/results/dist.json -- \
		-count=1 -exec '$(CURDIR)/scripts/as-root' -run '$(or $(value RUN),^TestShipped)' ./test
	scripts/check-install

test-packages: dist ## Build dist/ for all ARCHES, and look into each OpenWrt package
	CGO_ENABLED=0 SNOOPD_DIST='$(CURDIR)/dist' SNOOPD_BINARY='$(CURDIR)/dist/snoopd-linux-$(NATIVE)' \
		go test -count=1 -run '^TestShippedOpenWrtPackages' ./test

check-reproducible: ## Build a copy of the tree with an empty cache, and compare it with dist/
	$(RELEASE) scripts/check-reproducible $(NATIVE)

# qemu-user has no bpf() and mistranslates netlink. A user namespace takes root away, so those tests skip.
test-mips: ## Run the unit tests for big-endian 32-bit mips under qemu-user (PACKAGES, RUN)
	@scripts/setup mips
	$(TARGET) GOARCH=mips GOEXPERIMENT=$(MIPS_EXPERIMENT) SNOOPD_TEST_SLOWDOWN=4 SNOOPD_CAPTURES= go test $(MIPS_FLAGS) -trimpath -vet=off -short -count=1 \
		-exec '$(if $(filter 0,$(shell id -u)),unshare --user )qemu-mips' -run '$(value RUN)' \
		$$(go list $(PACKAGES) | grep -vE '/(test|bench)$$')
