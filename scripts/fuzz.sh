#!/usr/bin/env bash
# Runs each fuzz target for a time, one after another. A failing input is saved in the package's
# testdata/fuzz, where "make test" runs it from then on: commit it with the fix.
#
# Usage: scripts/fuzz.sh [PATTERN]    FUZZTIME is the time for each; WORKERS is how many processes.
set -euo pipefail
cd "$(dirname "$0")/.."

work=$PWD/build/fuzz
failed=0
while IFS=: read -r file declaration; do
	dir=${file%/*} target=${declaration#func }
	[[ $dir/$target =~ ${1:-.} ]] || continue
	mkdir -p "$work/$dir"
	# Only this project's code guides the search, which spares compiling the SDK again.
	go test -c -tags pebbledb -vet=off -gcflags 'github.com/nilchain/...=-d=libfuzzer' -ldflags -w -o "$work/$dir/test" "./$dir"
	log=$work/$dir/$target.log
	if (cd "$dir" && "$work/$dir/test" -test.run '^$' -test.fuzz "^$target\$" -test.fuzztime "${FUZZTIME:-2m}" -test.fuzzminimizetime 20x \
		-test.parallel "${WORKERS:-1}" -test.fuzzcachedir "$work/$dir" >"$log" 2>&1 </dev/null); then
		echo "ok   $dir $target, $(grep -o 'execs: [0-9]*' "$log" | tail -1)"
	else
		echo "FAIL $dir $target: see $log"
		failed=1
	fi
done < <(git grep --untracked -o '^func Fuzz[A-Za-z]*' -- '*_test.go')
exit $failed
