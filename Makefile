VERSION ?= $(shell git describe --tags --match 'v*' --dirty 2>/dev/null || echo devel)
COMMIT  ?= $(shell git rev-parse HEAD 2>/dev/null)

# CometBFT has the pebble database only under this tag.
TAGS    := pebbledb
SDK     := github.com/cosmos/cosmos-sdk
LDFLAGS := -X $(SDK)/version.Version=$(VERSION) -X $(SDK)/version.Commit=$(COMMIT)

# The version is in the path, so that raising it installs the tool again.
LINT_VERSION := v2.15.0
LINT         := build/tools/golangci-lint-$(LINT_VERSION)/golangci-lint

.DEFAULT_GOAL := help
.PHONY: help build install test test-aggregates test-history lint vet proto bench demo clean

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  %-9s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

build: ## Build build/nilchaind
	go build -tags $(TAGS) -ldflags '$(LDFLAGS)' -o build/nilchaind ./cmd/nilchaind

install: ## Install nilchaind in Go's bin directory
	go install -tags $(TAGS) -ldflags '$(LDFLAGS)' ./cmd/nilchaind

# The end-to-end package takes longest, so the others share two more places beside it.
test: ## Run all tests, end-to-end ones included
	go test -tags $(TAGS) -p 3 -timeout 20m ./...

test-aggregates: ## Store Go's source tree on a devnet and get it back; time it against one file
	go test -tags "$(TAGS) long" -timeout 60m -count 1 -v -run TestGoSourceTree ./cmd/nilchaind/e2e

test-history: ## Test a full-size history segment, and measure pruning
	go test -tags $(TAGS),long -timeout 20m -v -run 'TestFullSegment|TestRollingDiskLevelsOff' ./offchain/history ./cmd/nilchaind/e2e

lint: $(LINT) ## Run golangci-lint on all code
	$(LINT) run ./...

vet: ## Run go vet on all code
	go vet -tags $(TAGS),long ./...

proto: ## Regenerate Go code from proto/
	scripts/protogen.sh

bench: ## Run the benchmarks
	scripts/bench.sh

# Taken from the environment as typed, so that any file name is safe.
unexport FILE
demo: export DEMO_FILE := $(value FILE)
demo: build ## Store, prove and fetch a file on a throwaway devnet (FILE=path)
	scripts/demo.sh $${DEMO_FILE:+"$$DEMO_FILE"}

clean: ## Remove the binary and the installed tools
	rm -rf build

$(LINT):
	GOBIN='$(CURDIR)/$(@D)' go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
