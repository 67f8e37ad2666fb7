#!/usr/bin/env bash
# Builds the release archives and their checksums in build/dist. "make dist" passes the version and
# go build's flags.
#
# Usage: scripts/dist.sh VERSION [FLAG...]
set -euo pipefail
cd "$(dirname "$0")/.."

out=build/dist
rm -rf "$out"
for platform in ${PLATFORMS:-linux-amd64 linux-arm64 darwin-amd64 darwin-arm64}; do
	name=nilchaind-$1-$platform
	echo "$out/$name.tar.gz"
	CGO_ENABLED=0 GOOS=${platform%-*} GOARCH=${platform#*-} go build -trimpath "${@:2}" -o "$out/$name/nilchaind" ./cmd/nilchaind
	# The modules' READMEs keep their paths, so that the docs' links to them work.
	tar -cf - --exclude '*.go' README.md CHANGELOG.md CONTRIBUTING.md docs deploy x/nilstore/README.md x/nilstore/availability/README.md | tar -C "$out/$name" -xf -
	tar -C "$out" --numeric-owner -czf "$out/$name.tar.gz" "$name"
	rm -r "${out:?}/$name"
done
(cd "$out" && shasum -a 256 ./*.tar.gz >SHA256SUMS)
