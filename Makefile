VERSION ?= $(shell git describe --tags --match 'v*' --dirty 2>/dev/null || echo devel)
COMMIT  ?= $(shell git rev-parse HEAD 2>/dev/null)

# nilchaind is the same program with or without this tag. The last release needs it, and the checks
# that build that release compile the SDK only once if everything else has the tag too.
TAGS    := pebbledb
SDK     := github.com/cosmos/cosmos-sdk
LDFLAGS := -X $(SDK)/version.Version=$(VERSION) -X $(SDK)/version.Commit=$(COMMIT)

# The version is in the path, so that raising it installs the tool again.
LINT_VERSION := v2.15.0
LINT         := build/tools/golangci-lint-$(LINT_VERSION)/golangci-lint

APIDIFF_VERSION := v0.0.0-20261121134650-e1094eeca1b5
APIDIFF         := build/tools/apidiff-$(APIDIFF_VERSION)/apidiff

# Tests leave vet to "make vet": their own choice of checks would have it read every dependency again.
# A test that is too long for "make test", or needs more than Go, has the tag "long".
LONG         := go test -tags $(TAGS),long -vet off -count 1 -timeout 60m -v
E2E          := ./cmd/nilchaind/e2e
NODE_MODULES := $(E2E)/js/node_modules
OPSTACK      := $(E2E)/opstack

# What "make test-short" runs. Linking a test that imports the SDK takes several seconds, so of those
# packages only the ones with the most quick tests are here.
SHORT := ./cmd/nilchaind/internal/mdufolder ./x/nilstore/keeper ./x/nilstore/availability/keeper ./x/nilstore/crypto/... \
	$(addprefix ./offchain/,internal/transfer client/internal/... provider/internal/... s3/internal/... pack msm folder internal/httpapi internal/throttle) \
	$(addprefix ./internal/,atomicfile cometdb human retry staging textfile)

# The tests that would take "make test" past seven minutes on a slow CPU, and the packages that have them.
HEAVY := ^Test(Pins|PinOfManyDeals|PayingWorkers|Simulation|NoHonestProposalIsRejected|NoCoinIsMadeOrLost|$\
	CoinsAreConserved|WeekOfBadWeather|ShareOfSlotsFollowsShareOfBond|GrinderPasses.*|MassExpiry.*|LargeFolderMoves.*|$\
	RenewalsComeIn.*|PaidReads.*|SweepsPassThrough.*|ProviderWithoutShards.*|ProviderThatSkips.*|$\
	Placement|Delegation|UploadsDelegate.*|Availability|AltDA|ProviderOperation|NodeAnswersEveryQuery|$\
	BacklogOnASlowLink.*|RestartedArchiver.*|TinyExtents.*)$$
HEAVY_PACKAGES := $(E2E) ./app ./x/nilstore/keeper ./x/nilstore/availability/keeper \
	$(addprefix ./offchain/,client provider internal/payer s3/internal/vault)

# The race detector does not watch pure arithmetic, which it would make many times slower. Leaving out debug
# information shortens the second compilation of the SDK.
UNWATCHED     := github.com/consensys/gnark-crypto github.com/klauspost/reedsolomon ./x/nilstore/crypto
RACE          := -tags $(TAGS) -race -gcflags all=-dwarf=false $(UNWATCHED:%=-gcflags '%/...=-dwarf=false -race=false')
# The simulator runs one goroutine at a time, in a binary of its own.
RACE_PACKAGES  = $(shell go list ./offchain/... ./internal/... | grep -v /internal/sim)

.DEFAULT_GOAL := help
.PHONY: help build install dist demo test test-heavy test-portable test-short test-slow test-browser test-cosmjs test-interchain test-race test-race-nodes race-build test-repair test-outages test-upgrade test-rollback \
	test-network test-placement test-names test-s3 test-rollups test-blockspace test-payers test-year api-check test-dist test-aggregates test-history test-simulation sim sim-campaign sim-planted sim-strategies chaos chaos-control fuzz bench lint vet proto proto-check proto-promise sample clean

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  %-16s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

build: ## Build build/nilchaind
	go build -tags $(TAGS) -ldflags '$(LDFLAGS)' -o build/nilchaind ./cmd/nilchaind

install: ## Install nilchaind in Go's bin directory
	go install -tags $(TAGS) -ldflags '$(LDFLAGS)' ./cmd/nilchaind

dist: ## Build archives for Linux and macOS in build/dist
	scripts/dist.sh '$(VERSION)' -tags $(TAGS) -ldflags '-s -w $(LDFLAGS)'

# The end-to-end package takes longest, so the others share two more places beside it.
test: ## Run the tests, end-to-end ones included
	go test -tags $(TAGS) -vet off -p 3 -timeout 20m -skip '$(HEAVY)' ./...

test-heavy: ## Run the slowest of the tests that need only Go
	go test -tags $(TAGS) -vet off -p 3 -timeout 20m -run '$(HEAVY)' $(HEAVY_PACKAGES)

test-portable: ## Run them with the portable prover in every process, as on a CPU without AVX-512
	NILCHAIN_PROVER=portable $(MAKE) test test-heavy

test-short: ## Run the quick tests of the modules, the formats and the stores, with no node
	go test -tags $(TAGS) -short -vet off $(SHORT)

test-slow: test-placement test-blockspace test-rollups test-payers test-rollback test-race-nodes ## Run the suites that do not fit in the hour of .ci/run

test-browser: $(NODE_MODULES) ## Test the status page in Chromium; screenshots go to build/screenshots
	$(LONG) $(E2E) -run TestStatusPage

test-cosmjs: $(NODE_MODULES) ## Query and sign with CosmJS
	$(LONG) $(E2E) -run TestCosmJS

test-interchain: $(NODE_MODULES) ## Relay between two devnets, and check inclusion proofs against Filecoin's
	$(LONG) $(E2E) -run 'TestRelayer|TestStandardProofs'

test-race: ## Run the off-chain packages' tests under the race detector, but for those with a node
	go test $(RACE) -vet off -p 3 -timeout 30m -short -skip '$(HEAVY)' $(RACE_PACKAGES)

test-race-nodes: ## Run them all under the race detector
	go test $(RACE) -vet off -timeout 60m $(RACE_PACKAGES)

race-build: ## Only compile for the race detector, which takes minutes the first time
	go build $(RACE) $(RACE_PACKAGES)

test-repair: ## Lose providers, disks and workers on devnets, and get files and history back
	$(LONG) $(E2E) -run 'TestProvidersAreAllReplaced|TestAggregatesOutlive|TestHistoryOutlives|TestLostSegment|TestProviderLosesOne|TestGetResumes'

test-outages: ## Take providers away for long, and repair 60 deals over slow links
	$(LONG) -p 1 $(E2E) ./offchain/provider -run 'TestOutagesLoseNothing|TestDealIsLostOnly|TestSixtyDeals'

test-placement: ## Store wide deals, upload among dead providers, and catch a cheat with a demand
	$(LONG) $(E2E) -run 'TestWideDeals|TestUploadsSucceedAmong|TestDroppedDeal'

test-names: ## Renew, name and encrypt files on devnets, and restore a folder from a recovery phrase
	$(LONG) $(E2E) -run 'TestPrivateFolder|TestNamesAndTerms'

test-s3: ## Run real S3 clients, also through nginx, kill the S3 worker, and bring it back from its key
	$(LONG) $(E2E) -run 'TestS3(Clients|Keeps|Comes|Reads|Fences)'

test-rollups: build ## Post and read batches with Optimism's Alt-DA client, through outages and past retention
	cd $(OPSTACK) && NILCHAIND='$(CURDIR)/build/nilchaind' go test -count 1 -timeout 20m -v

test-blockspace: ## Flood four validators for ten epochs, and fill a node's disk
	$(LONG) $(E2E) -run 'TestDutiesGetThrough|TestNodeExitsWhen'

test-payers: ## Run more seeds of the paying workers' property test (SEEDS=8)
	go test -tags $(TAGS) -count 1 -timeout 30m ./offchain/internal/payer -run PayingWorkers -seeds $(or $(SEEDS),8)

test-year: ## Simulate a year of deaths and outages on 200 providers (SEED=1)
	$(LONG) ./x/nilstore/keeper -run TestYearOfBadWeather -seed $(or $(SEED),1)

test-upgrade: ## Start from snapshots, and take what the releases stored through the upgrade
	$(LONG) $(E2E) -run 'TestDealsSurvive|TestNodeStartsFromASnapshot|TheRelease|ASample'

test-rollback: ## After that upgrade, store Go's source tree, roll its name back, and read it three terms later
	$(LONG) $(E2E) -run TestGovernanceUpgradesTheRelease -source-tree

sample: ## At a release, have it write a devnet's home for later releases to open (FORMAT=its state format)
	$(LONG) $(E2E) -run TestWriteSample -sample $(FORMAT)

test-network: ## Follow docs/operate/network.md on 17 hosts in network namespaces, and use the image's devnet from outside one
	$(LONG) $(E2E) -run 'TestNetwork|TestContainer'

test-dist: dist ## Run a devnet from an archive, from "make install" and from "go install"
	$(LONG) $(E2E) -run TestInstalledBinaries

test-aggregates: ## Store Go's source tree on a devnet and get it back; time it against one file
	$(LONG) $(E2E) -run TestGoSourceTree

test-history: ## Test a full-size history segment, and measure pruning
	$(LONG) -p 1 ./offchain/history $(E2E) -run 'TestFullSegment|TestRolling'

test-simulation: ## Simulate the chain from several seeds (SEEDS=1,2,3)
	$(LONG) ./app -run TestSimulation -seeds $(or $(SEEDS),1,2,3,5) -blocks 120

SIM := go run ./offchain/internal/sim

sim: ## Play one seed in the deterministic simulator (SEED=1, or PLAN=file; LOG=file; PLANT=fault)
	$(SIM) run -seed '$(or $(SEED),1)' -plan '$(PLAN)' -log '$(LOG)' -plant '$(PLANT)'

sim-campaign: ## Play many, steering towards the hardest (SEED=1 EPOCHS=100000; FOCUS=some foci)
	$(SIM) campaign -seed '$(or $(SEED),1)' -epochs '$(or $(EPOCHS),100000)' -focus '$(FOCUS)'

sim-planted: ## Have it find each planted fault (SEED=1; PLANT=some of them; LIMIT=1h for each)
	$(SIM) planted -seed '$(or $(SEED),1)' -limit '$(or $(LIMIT),1h)' $(PLANT)

sim-strategies: ## Compare what honesty and each way of cheating earn a provider (SEED=1)
	$(SIM) strategies -seed '$(or $(SEED),1)'

chaos: ## Inflict faults on 25 hosts under load, across the upgrade (SEED=1 FAULTS=700)
	$(LONG) $(E2E) -run 'TestChaos$$' -seed $(or $(SEED),1) -faults $(or $(FAULTS),700)

chaos-control: ## Show that the campaign can fail, by taking too many providers away
	$(LONG) $(E2E) -run 'TestChaosCatches|TestCampaignFinds'

fuzz: ## Run every fuzz target (FUZZTIME=2m each)
	scripts/fuzz.sh

lint: $(LINT) ## Run golangci-lint on all code
	$(LINT) run ./...
	cd $(OPSTACK) && '$(CURDIR)/$(LINT)' run ./...

vet: ## Run go vet on all code
	go vet -tags $(TAGS),long,sim ./...
	cd $(OPSTACK) && go vet ./...

proto: ## Regenerate Go code from proto/
	scripts/protogen.sh

proto-check: ## Check proto/ for changes that would break programs written for the last release
	scripts/protogen.sh check

api-check: $(APIDIFF) ## Check the exported Go API for the same
	scripts/apidiff.sh $(APIDIFF)

proto-promise: ## At a release, make proto/ what proto-check compares with
	scripts/protogen.sh promise

bench: ## Run the benchmarks
	scripts/bench.sh

# Taken from the environment as typed, so that any file name is safe.
unexport FILE
demo: export DEMO_FILE := $(value FILE)
demo: build ## Store, prove and fetch a file on a throwaway devnet (FILE=path)
	scripts/demo.sh $${DEMO_FILE:+"$$DEMO_FILE"}

clean: ## Remove the binary and the installed tools
	rm -rf build $(NODE_MODULES)

$(LINT):
	GOBIN='$(CURDIR)/$(@D)' go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

$(APIDIFF):
	GOBIN='$(CURDIR)/$(@D)' go install golang.org/x/exp/cmd/apidiff@$(APIDIFF_VERSION)

$(NODE_MODULES): $(E2E)/js/package-lock.json
	cd $(@D) && npm ci
	touch $@
