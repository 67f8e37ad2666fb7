#!/usr/bin/env bash
# Writes the source of the last release, or of another commit, into a folder, from the repository's history.
# Usage: release-source.sh FOLDER [COMMIT]
set -euo pipefail
release=${2:-16261f9}

mkdir -p "$1"
into=$(cd "$1" && pwd)
cd "$(dirname "$0")/.."
if ! git cat-file -e "$release^{commit}" 2>/dev/null; then
	echo "this clone lacks the release, commit $release; run: git fetch --unshallow" >&2
	exit 1
fi
git archive "$release" | tar -x -C "$into"
