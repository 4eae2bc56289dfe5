#!/bin/sh
# Numba will not even read a cache that it cannot write to, so it gets a copy of the image's.
set -eu

warm="$(dirname "$0")/numba"
if ! { mkdir -p "$NUMBA_CACHE_DIR" && cp -Rf --no-preserve=mode "$warm/." "$NUMBA_CACHE_DIR"; }; then
  echo "adalloc: cannot write $NUMBA_CACHE_DIR, so this start compiles: mount a tmpfs there" >&2
fi
exec adalloc "$@"
