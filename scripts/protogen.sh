#!/usr/bin/env bash
# Regenerates the Go code from proto/. With "check", it compares proto/ with what the last release
# promised; with "promise", it makes proto/ that promise.
# Imports come from the Go module cache, so no schema registry is needed.
set -euo pipefail
cd "$(dirname "$0")/.."

tools=${TOOLS:-$PWD/build/tools}
install_tool() { [ -x "$tools/$(basename "${1%@*}")" ] || GOBIN=$tools go install "$1"; }
install_tool github.com/bufbuild/buf/cmd/buf@v1.75.0

module_dir() { go mod download "$1" && go list -m -f '{{.Dir}}' "$1"; }
work=$(mktemp -d)
trap 'chmod -R u+w "$work"; rm -rf "$work"' EXIT
mkdir -p "$work/src/gogoproto" "$work/src/google"
sdk=$(module_dir github.com/cosmos/cosmos-sdk)
cp -R proto/nilchain "$sdk/proto/amino" "$sdk/proto/cosmos" "$sdk/proto/tendermint" "$work/src/"
cp -R "$(module_dir github.com/cosmos/cosmos-proto)/proto/cosmos_proto" "$work/src/"
cp "$(module_dir github.com/cosmos/gogoproto)/gogoproto/gogo.proto" "$work/src/gogoproto/"
cp -R "$(module_dir github.com/grpc-ecosystem/grpc-gateway)/third_party/googleapis/google/api" "$work/src/google/"
cp proto/buf.gen.yaml "$work/"

baseline=$PWD/proto/baseline.binpb.gz
export PATH=$tools:$PATH
case ${1:-generate} in
generate)
	install_tool github.com/cosmos/gogoproto/protoc-gen-gocosmos@v1.7.2
	install_tool github.com/grpc-ecosystem/grpc-gateway/protoc-gen-grpc-gateway@v1.16.0
	(cd "$work" && buf generate src --path src/nilchain)
	cp -R "$work/gen/github.com/nilchain/nilchain/." .
	;;
check)
	(cd "$work" && buf build src --path src/nilchain -o now.binpb && buf breaking now.binpb --against "$baseline" --exclude-imports)
	;;
promise)
	(cd "$work" && buf build src --path src/nilchain --exclude-source-info -o "$baseline")
	grep -rhoE '(get|post)( =|:) "/nilchain[^"]*' proto/nilchain | sed -E 's/( =|:) "/ /' | LC_ALL=C sort >proto/baseline-routes.txt
	;;
*)
	echo "no such step: $1" >&2
	exit 2
	;;
esac
