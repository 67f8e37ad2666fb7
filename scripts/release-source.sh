#!/usr/bin/env bash
# Writes the source of the last release into the folder given, from the repository's history.
set -euo pipefail
release=4357984

mkdir -p "$1"
into=$(cd "$1" && pwd)
cd "$(dirname "$0")/.."
if ! git cat-file -e "$release^{commit}" 2>/dev/null; then
	echo "this clone lacks the release, commit $release; run: git fetch --unshallow" >&2
	exit 1
fi
git archive "$release" | tar -x -C "$into"
