VERSION ?= $(shell git describe --tags --dirty 2>/dev/null || echo dev)
COMMIT ?= $(shell git rev-parse --short HEAD 2>/dev/null)
KERNELS ?= 6.1 6.12
PACKAGES ?= ./...
# RUN narrows the tests, as go test -run does.
RUN ?=
FUZZTIME ?= 30s

CLI := github.com/snoopd/snoopd/internal/cli
LDFLAGS := -X $(CLI).version=$(VERSION) -X $(CLI).commit=$(COMMIT)
# The packages that the build tag small changes.
TAGGED := ./internal/bpfload ./internal/cli ./internal/report

.DEFAULT_GOAL := help
.PHONY: help build demo generate lint check-generated check-api test test-exhaustive test-small test-kernels fuzz clean

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / {printf "  %-16s %s\n", $$1, $$2}' $(MAKEFILE_LIST)

build: ## Build build/snoopd, a static binary
	CGO_ENABLED=0 go build -trimpath -ldflags '-s -w $(LDFLAGS)' -o build/snoopd ./cmd/snoopd

demo: build ## Show snoopd at work in private network namespaces (uses sudo)
	@scripts/as-root build/snoopd demo

generate: ## Compile the eBPF programs and write the other generated files
	@scripts/setup generate
	go generate ./...

check-generated: ## Check that the committed eBPF objects match their source
	@scripts/setup generate
	scripts/check-generated

check-api: ## Check that pkg/ and bpf/ keep the API of the last release
	scripts/check-api

lint: ## Run go vet, golangci-lint (with gofmt) and shellcheck
	@scripts/setup lint
	go vet -tags screenshot,processors,hwsim ./...
	go vet -tags small $(TAGGED)
	scripts/tool golangci-lint run ./...
	scripts/tool golangci-lint run --build-tags small $(TAGGED)
	git grep -lE '^#!.*[/ ](ba)?sh( |$$)' -- ':!*.md' ':!*.go' | xargs shellcheck

# One package at a time: all of them queue for the kernel's network lock.
test: build ## Run all tests, with the race detector (uses sudo; PACKAGES, RUN)
	@scripts/setup test
	CGO_ENABLED=1 go build -race -ldflags '$(LDFLAGS)' -o build/snoopd-race ./cmd/snoopd
	-scripts/released
	@mkdir -p build/results
	CGO_ENABLED=1 SNOOPD_RELEASED_BINARY='$(CURDIR)/build/released/snoopd' SNOOPD_BINARY='$(CURDIR)/build/snoopd' SNOOPD_RACE_BINARY='$(CURDIR)/build/snoopd-race' \
		scripts/tool gotestsum --format-hide-empty-pkg --jsonfile build/results/host.json -- \
		-race -p 1 -count=1 -timeout=20m -exec '$(CURDIR)/scripts/as-root' -run '$(value RUN)' $(PACKAGES)

test-exhaustive: ## Run all cases of the tests of which the race detector gets a sample
	go test -count=1 ./pkg/snoop ./internal/reconcile

test-small: ## Run the tests that the build tag small changes (uses sudo; RUN)
	@scripts/setup test
	@mkdir -p build/results
	CGO_ENABLED=0 scripts/tool gotestsum --jsonfile build/results/small.json -- \
		-tags small -count=1 -exec '$(CURDIR)/scripts/as-root' -run '$(value RUN)' $(TAGGED)
	CGO_ENABLED=0 go build -trimpath -tags small -ldflags '-s -w' -o build/snoopd-small ./cmd/snoopd
	CGO_ENABLED=0 SNOOPD_BINARY='$(CURDIR)/build/snoopd-small' \
		go test -count=1 -exec '$(CURDIR)/scripts/as-root' -run '^TestAnIdleDaemon' ./test

test-kernels: ## Run the tests that depend on the kernel under Linux 6.1 and 6.12 (KERNELS, PACKAGES, RUN, ALL=1)
	@scripts/setup test kernels
	PACKAGES='$(PACKAGES)' RUN='$(value RUN)' scripts/test-kernels $(KERNELS)

fuzz: ## Run every fuzz target for FUZZTIME
	scripts/fuzz $(FUZZTIME) $(PACKAGES)

clean: ## Remove what was built
	rm -rf build dist

-include mk/*.mk
