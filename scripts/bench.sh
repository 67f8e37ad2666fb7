#!/usr/bin/env bash
# Runs the benchmarks behind docs/reference/performance.md, one at a time. Each reports its ratios from a
# single run, so keep the machine otherwise idle.
#
# Usage: scripts/bench.sh [GROUP...]    The default is every group but "large".
set -euo pipefail
cd "$(dirname "$0")/.."

bench() { # package, pattern, go test's flags
	go test -tags pebbledb -run '^$' -timeout 1h -bench "$2" "${@:3}" "$1" | grep --line-buffered -vE '^(goos|goarch|pkg|PASS|ok)'
}

[ $# -gt 0 ] || set -- prover pipeline backup delegation proofs sweeps reads placement store provider link aggregates availability rollups history gateway s3 gas blockspace
for group; do
	printf '\n== %s\n' "$group"
	case $group in
	prover)
		bench ./offchain/msm 'Commit|TwoCores|Repetitive' -benchtime 5x
		;;
	pipeline)
		bench ./cmd/nilchaind/e2e 'Encode|CID|PutGet|Private' -benchtime 1x
		;;
	backup)
		bench ./cmd/nilchaind/e2e Backup -benchtime 1x
		;;
	delegation)
		bench ./cmd/nilchaind/e2e Delegation -benchtime 1x
		bench ./offchain/client ClientAlone -benchtime 1x -cpu 1
		bench ./offchain/client SlowProviders -benchtime 1x
		bench ./offchain/msm DecodeHeader -cpu 1
		bench ./offchain/provider ShardChecks -cpu 1
		;;
	proofs)
		bench ./x/nilstore/crypto/possession Verify -cpu 1
		bench ./x/nilstore/crypto/mismatch Verify -cpu 1
		;;
	sweeps)
		bench ./x/nilstore/crypto/possession SweepAgainstCID -benchtime 20x -cpu 1
		bench ./x/nilstore/keeper SweepGas -benchtime 1x
		bench ./x/nilstore/keeper SweepListing -benchtime 15x
		;;
	reads)
		bench ./x/nilstore/keeper Redeem -benchtime 2x
		bench ./cmd/nilchaind/e2e PaidGet -benchtime 1x
		;;
	placement)
		bench ./x/nilstore/keeper 'PoolSize|Width' -benchtime 1x
		;;
	store)
		bench ./offchain/pack 'SyncedWrites|Churn|Collect1GiB|Switch' -benchtime 1x
		;;
	provider)
		bench ./offchain/provider MillionDeals -benchtime 1x
		bench ./offchain/provider/internal/... . -benchtime 1x
		bench ./offchain/pack 'LostChunk|CollectionReads' -benchtime 1x
		;;
	link)
		bench ./offchain/client SlowLink -benchtime 1x
		;;
	aggregates)
		bench ./offchain/folder . -benchtime 1x
		;;
	availability)
		bench ./x/nilstore/crypto/stripe Encode -benchtime 50x
		bench ./cmd/nilchaind/e2e Availability -benchtime 1x
		;;
	rollups)
		make -s build
		(export NILCHAIND=$PWD/build/nilchaind && cd cmd/nilchaind/e2e/opstack && bench . Batches -benchtime 1x)
		;;
	history)
		bench ./offchain/history FullSegment -benchtime 1x
		;;
	gateway)
		bench ./cmd/nilchaind/e2e Gateway -benchtime 1x
		;;
	s3)
		bench ./cmd/nilchaind/e2e S3 -benchtime 1x -tags pebbledb,long
		;;
	gas)
		bench ./x/nilstore/keeper BenchmarkGas -benchtime 1x -cpu 1
		bench ./x/nilstore/availability/keeper 'Gas$' -benchtime 1x -cpu 1
		;;
	blockspace)
		bench ./app AwkwardBytes -benchtime 1x
		bench ./cmd/nilchaind/e2e WorstRequests -benchtime 1x -tags pebbledb,long
		;;
	large) # Needs about 8 GiB of memory and 12 GiB of disk.
		bench ./x/nilstore/keeper 'Large|Million' -benchtime 1x -cpu 1
		bench ./offchain/pack Large -benchtime 1x
		;;
	*)
		echo "no benchmark group \"$group\"" >&2
		exit 2
		;;
	esac
done
