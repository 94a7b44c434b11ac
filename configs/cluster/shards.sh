#!/usr/bin/env bash
# Run a Monte Carlo as shards in a plain loop, then merge them.
#
#   shards.sh SPEC FOLDER COUNT [OPTIONS...]
#
# Run it again after an interruption: each shard goes on from where it stopped.
set -euo pipefail
spec=$1 folder=$2 count=$3
shift 3

for shard in $(seq "$count"); do
    dynest montecarlo "$spec" --out "$folder" --shard "$shard/$count" --resume --threads 1 "$@" &
done
wait
dynest merge "$folder"
