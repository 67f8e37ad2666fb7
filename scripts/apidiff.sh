#!/usr/bin/env bash
# Refuses a change to the exported Go API that would break a program written for the last release.
# Usage: apidiff.sh PATH_OF_APIDIFF
set -euo pipefail
apidiff=$(realpath "$1")
cd "$(dirname "$0")/.."

# What apidiff reports, but is no break: a method added to a generated service's interface, and the
# number of the genesis format that is written.
allowed='\.(Msg|Query)(Client|Server)\.[A-Za-z0-9]+: added$|/types\.GenesisVersion: value changed'

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
module=$(go list -m)
export GOFLAGS="-tags=pebbledb -buildvcs=false"
scripts/release-source.sh "$work/release"
# It names each internal package that it leaves out, so its log is shown only if it fails.
run() { "$apidiff" -m "$@" 2>"$work/log" || { cat "$work/log" >&2 && false; }; }
(cd "$work/release" && run -w "$work/release.api" "$module")
run -incompatible "$work/release.api" "$module" >"$work/changes"

if grep -vE "$allowed" "$work/changes"; then
	echo "these changes would break programs written for the last release" >&2
	exit 1
fi
