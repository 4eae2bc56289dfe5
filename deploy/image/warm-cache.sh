#!/bin/sh
# Compile into NUMBA_CACHE_DIR, given the folder of examples. Numba compiles a loop for the exact
# types that it is called with, so the way to cover a worker and a trainer is to run them.
set -eu

allocators=$(python -I -c "from adalloc.allocators import ALLOCATORS; print(','.join(ALLOCATORS))")
adalloc replay --allocator "$allocators" --campaigns "$1/campaigns.csv" \
  --history "$1/history.jsonl" --events "$1/events.jsonl"
adalloc demo --broker tansu --seconds 10 --events 5000 --campaigns 20
chmod -R a+rX "$NUMBA_CACHE_DIR"
