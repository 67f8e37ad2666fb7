#!/usr/bin/env bash
# Stores a file on a throwaway devnet, waits for a storage proof, kills four of
# the deal's providers and fetches the file from the rest.
#
# Usage: scripts/demo.sh [FILE]
# FILE defaults to the binary: $NILCHAIND, or else build/nilchaind.
set -euo pipefail

readonly patience=300 # seconds for any one wait

fail() { printf 'demo: %s\n' "$*" >&2; exit 1; }
step() { printf '\n[%3ds] %s\n' "$SECONDS" "$*"; }
say() { printf '       %s\n' "$*"; }

(($# <= 1)) || fail "usage: $0 [FILE]"
binary=${NILCHAIND:-$(cd -- "$(dirname -- "$0")/.." && pwd)/build/nilchaind}
file=${1:-$binary}
# Make has not expanded the ~ in FILE=~/name.
[[ -e $file || $file != \~/* ]] || file=$HOME/${file:2}
[[ $file != -* ]] || file=./$file
[[ -x $binary ]] || fail "$binary is missing; run make build"
[[ -f $file && -r $file ]] || fail "$file is not a readable file"
# These would point the commands at another chain. The choice of prover is about the machine.
for variable in ${!NILCHAIN_@}; do [[ $variable == NILCHAIN_PROVER ]] || unset "$variable"; done

work=$(mktemp -d "${TMPDIR:-/tmp}/nilchain-demo.XXXXXX")
home=$work/home
devnet='' job=''

clean_up() {
  trap '' HUP INT PIPE TERM
  for pid in $job $devnet; do
    kill "$pid" 2>/dev/null || true
    wait "$pid" 2>/dev/null || true
  done
  rm -rf -- "$work"
}
trap clean_up EXIT
trap 'exit 129' HUP
trap 'exit 130' INT
trap 'exit 141' PIPE
trap 'exit 143' TERM

# nil runs a command and leaves its JSON in $json. It runs as a job because bash
# puts off traps until a foreground command ends.
nil() {
  "$binary" "$@" --home "$home" --output json >"$work/answer" &
  job=$!
  wait "$job" || { job=''; fail "nilchaind $1 failed"; }
  job=''
  json=$(<"$work/answer")
}

# values KEY TEXT sets $found to every plain value of that key, in order.
values() {
  local pattern="\"$1\": *\"?([^\",}[:space:]]*)" text=$2
  found=()
  while [[ $text =~ $pattern ]]; do
    found+=("${BASH_REMATCH[1]}")
    text=${text#*"${BASH_REMATCH[0]}"}
  done
  ((${#found[@]} > 0)) || fail "no $1 in $2"
}

digest() {
  if command -v sha256sum >/dev/null; then sha256sum; else shasum -a 256; fi <"$1" | cut -d ' ' -f 1
}

# start_devnet tries other ports for as long as the devnet finds some taken.
start_devnet() {
  local deadline=$((SECONDS + patience))
  while ((SECONDS < deadline)); do
    "$binary" devnet --home "$home" --base-port $((20000 + RANDOM % 30 * 200)) >"$work/devnet.log" 2>&1 &
    devnet=$!
    while kill -0 "$devnet" 2>/dev/null; do
      [[ ! -e $home/devnet.json ]] || return 0
      sleep 0.1
    done
    devnet=''
    [[ $(<"$work/devnet.log") == *'needs port'* ]] || break
  done
  fail "the devnet did not start: $(tail -n 1 "$work/devnet.log")"
}

step "Starting a devnet: one validator and 13 providers, each a process"
start_devnet
manifest=$(<"$home/devnet.json")
values rpc "$manifest"
say "ready at ${found[0]}"

step "Storing $(printf '%q' "$file")"
nil put "$file"
values deal_id "$json" && deal=${found[0]}
values cid "$json" && cid=${found[0]}
values size "$json"
say "deal $deal is active: ${found[0]} bytes, any 8 of 12 providers can restore them"
say "CID $cid"
nil query nilstore deal "$deal"
values provider "$json"
providers=("${found[@]}")

step "Waiting for the chain to accept a storage proof (epochs last about 10 s)"
deadline=$((SECONDS + patience))
until
  nil query nilstore provider "${providers[0]}"
  values proofs_accepted "$json"
  ((found[0] > 0))
do
  ((SECONDS < deadline)) || fail "no proof was accepted within $patience s"
  sleep 1
done
values last_proof_height "$json"
say "block ${found[0]} has a KZG proof from ${providers[0]}"

step "Killing the providers of slots 0 to 3, which hold half of the original bytes"
for slot in 0 1 2 3; do
  # A process's pid comes before its address.
  values pid "${manifest%%\""${providers[slot]}"\"*}"
  pid=${found[${#found[@]} - 1]}
  [[ $manifest == *\""${providers[slot]}"\"* ]] || fail "${providers[slot]} is not in devnet.json"
  kill -KILL "$pid"
  say "slot $slot: ${providers[slot]} (pid $pid)"
done

step "Fetching the file by its CID"
nil get "$cid" "$work/fetched"
want=$(digest "$file")
got=$(digest "$work/fetched")
say "SHA-256 stored  $want"
say "SHA-256 fetched $got"
[[ $got == "$want" ]] || fail "the fetched file differs"

step "The file came back intact. Cleaning up."
