version: "2"

run:
  build-tags: [pebbledb, long, sim]
  tests: true
  timeout: 30m

linters:
  default: standard # errcheck, govet, ineffassign, staticcheck, unused
  enable:
    - bidichk
    - copyloopvar
    - depguard
    - durationcheck
    - errname
    - errorlint
    - funlen
    - gocheckcompilerdirectives
    - gocognit
    - godox
    - intrange
    - lll
    - makezero
    - misspell
    - nolintlint
    - predeclared
    - revive
    - unconvert
    - usestdlibvars
    - usetesting
  settings:
    depguard:
      # The order of imports, which docs/design/architecture.md draws. A rule applies to every file but those that it
      # names after "!", so a new package starts in the lowest layer of its folder. In one list, no package may
      # be a prefix of another: depguard would miss some matches.
      rules:
        known-folders:
          files: ["$all"]
          list-mode: lax
          deny:
            - { pkg: github.com/nilchain/nilchain, desc: this package has no place in the order of imports }
          allow:
            - github.com/nilchain/nilchain/app$
            - github.com/nilchain/nilchain/app/internal/
            - github.com/nilchain/nilchain/app/node$
            - github.com/nilchain/nilchain/cmd/nilchaind/internal/
            - github.com/nilchain/nilchain/internal/
            - github.com/nilchain/nilchain/offchain/
            - github.com/nilchain/nilchain/x/nilstore$
            - github.com/nilchain/nilchain/x/nilstore/
        formats-stand-alone:
          files: ["${base-path}/x/nilstore/crypto/**"]
          list-mode: lax
          deny:
            - { pkg: cosmossdk.io, desc: formats and verifiers do not depend on the SDK }
            - { pkg: github.com/cosmos, desc: formats and verifiers do not depend on the SDK }
            - { pkg: github.com/cometbft, desc: formats and verifiers do not depend on CometBFT }
            - { pkg: github.com/nilchain/nilchain, desc: formats and verifiers import only each other }
          allow:
            - github.com/nilchain/nilchain/internal/harness/stripetest$
            - github.com/nilchain/nilchain/x/nilstore/crypto/
        who-imports-modules:
          files:
            - "!$test"
            - "!${base-path}/{x,app,offchain,cmd}/**"
            - "!${base-path}/internal/{worker,harness}/**"
          list-mode: lax
          deny:
            - { pkg: github.com/nilchain/nilchain/x/, desc: the basics are below the formats and the modules }
        who-imports-app:
          files:
            - "!$test"
            - "!${base-path}/{app,offchain/devnet,cmd,internal/harness}/**"
            - "!${base-path}/offchain/internal/{genesis,chaintest,sim}/**"
          list-mode: lax
          deny:
            - { pkg: github.com/nilchain/nilchain/app, desc: only what runs a node imports the app }
        who-imports-node:
          files:
            - "!$test"
            - "!${base-path}/{offchain/devnet,offchain/internal/chaintest,offchain/internal/sim,cmd}/**"
          list-mode: lax
          deny:
            - { pkg: github.com/nilchain/nilchain/offchain/internal/genesis, desc: only the devnet lays out a chain }
            - { pkg: github.com/nilchain/nilchain/app/node, desc: only the commands run a node }
        who-imports-off-chain:
          files:
            - "!$test"
            - "!${base-path}/{offchain,cmd,internal/worker}/**"
          list-mode: lax
          deny:
            - { pkg: github.com/nilchain/nilchain/internal/worker, desc: this is off-chain code }
            - { pkg: github.com/nilchain/nilchain/offchain, desc: what imports off-chain code belongs under offchain or cmd }
        # Unlike the last rule, this one holds for tests too.
        consensus-stays-on-chain:
          files: ["${base-path}/{x,app}/**"]
          list-mode: lax
          deny:
            - { pkg: github.com/nilchain/nilchain/offchain, desc: off-chain code must not be able to fork the chain }
        libraries-below-workers:
          files:
            - "${base-path}/offchain/**"
            - "!$test"
            - "!${base-path}/offchain/{aggregator,altda,archiver,availability,gateway,provider,s3,devnet}/**"
            - "!${base-path}/offchain/internal/{chaintest,enrolment,health,httpapi,httpserver,payer,repairgauges,sealer,sim,throttle}/**"
          list-mode: lax
          deny:
            - { pkg: github.com/nilchain/nilchain/internal/worker, desc: the off-chain libraries import nothing of the workers }
            - { pkg: github.com/nilchain/nilchain/offchain/, desc: the off-chain libraries import nothing of the workers }
          allow:
            - github.com/nilchain/nilchain/offchain/chain
            - github.com/nilchain/nilchain/offchain/client
            - github.com/nilchain/nilchain/offchain/dealview
            - github.com/nilchain/nilchain/offchain/download
            - github.com/nilchain/nilchain/offchain/folder
            - github.com/nilchain/nilchain/offchain/history
            - github.com/nilchain/nilchain/offchain/internal/transfer
            - github.com/nilchain/nilchain/offchain/msm
            - github.com/nilchain/nilchain/offchain/pack
            - github.com/nilchain/nilchain/offchain/private
            - github.com/nilchain/nilchain/offchain/reads
        worker-settings:
          files: ["${base-path}/internal/worker/**", "!$test"]
          list-mode: lax
          deny:
            - { pkg: github.com/nilchain/nilchain/offchain/, desc: a worker's settings need only the connection to the chain }
          allow:
            - github.com/nilchain/nilchain/offchain/chain$
        workers-above-their-parts:
          files: ["${base-path}/offchain/internal/**", "!$test", "!${base-path}/offchain/internal/sim/**"]
          list-mode: lax
          deny:
            - { pkg: github.com/nilchain/nilchain/offchain/aggregator, desc: a shared part imports no worker }
            - { pkg: github.com/nilchain/nilchain/offchain/altda, desc: a shared part imports no worker }
            - { pkg: github.com/nilchain/nilchain/offchain/archiver, desc: a shared part imports no worker }
            - { pkg: github.com/nilchain/nilchain/offchain/availability, desc: a shared part imports no worker }
            - { pkg: github.com/nilchain/nilchain/offchain/gateway, desc: a shared part imports no worker }
            - { pkg: github.com/nilchain/nilchain/offchain/provider, desc: a shared part imports no worker }
            - { pkg: github.com/nilchain/nilchain/offchain/s3, desc: a shared part imports no worker }
        who-imports-devnet:
          files: ["!$test", "!${base-path}/{offchain/devnet,cmd}/**"]
          list-mode: lax
          deny:
            - { pkg: github.com/nilchain/nilchain/offchain/devnet, desc: the devnet is above the workers }
        test-only:
          files:
            - "!$test"
            - "!${base-path}/{internal/harness,offchain/internal/chaintest,offchain/internal/sim,x/nilstore/simulation}/**"
          list-mode: lax
          deny:
            - { pkg: github.com/crate-crypto/go-eth-kzg, desc: an oracle for tests and benchmarks }
            - { pkg: github.com/ethereum/c-kzg-4844, desc: an oracle for tests and benchmarks }
            - { pkg: github.com/nilchain/nilchain/internal/harness/, desc: a harness for tests }
            - { pkg: github.com/nilchain/nilchain/offchain/internal/chaintest, desc: a harness for tests }
            - { pkg: github.com/nilchain/nilchain/offchain/internal/linktest, desc: a harness for tests }
            - { pkg: github.com/nilchain/nilchain/offchain/internal/sim, desc: a harness for tests }
            - { pkg: github.com/nilchain/nilchain/offchain/s3/internal/vaulttest, desc: a harness for tests }
            - { pkg: github.com/nilchain/nilchain/x/nilstore/crypto/internal/vectors, desc: a harness for tests }
            - { pkg: github.com/nilchain/nilchain/x/nilstore/simulation, desc: a harness for tests }
    funlen:
      lines: 80
      statements: -1
    gocognit:
      min-complexity: 30
    lll:
      line-length: 120
      tab-width: 4
    nolintlint:
      require-explanation: true
      require-specific: true
    usetesting:
      # Clean-up runs after a test's own context has ended.
      context-background: false
  exclusions:
    generated: strict
    # Printing to a terminal and closing what was only read.
    presets: [std-error-handling]
    rules:
      # Tables of cases are long, but not hard to follow.
      - path: _test\.go
        linters: [funlen, lll]
      # A struct tag cannot be broken.
      - source: '`.*doc:"'
        linters: [lll]

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
