"""Random numbers that depend only on an event's id and the seed."""

import numpy as np

from adalloc.compiled import compiled_in_place

DRAW_BITS = 53


@compiled_in_place
def scramble(number: int) -> int:
    """Fifty-three well mixed bits: the finaliser of Steele, Lea and Flood's SplitMix64."""
    bits = np.uint64(number) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(64 - DRAW_BITS))  # type: ignore[return-value]


@compiled_in_place
def uniform(draw: int, seed: int, stream: int) -> float:
    """A number strictly between 0 and 1. Each stream of an event's draw is independent."""
    return ((scramble(scramble(draw ^ seed) + stream) >> 1) + 0.5) / 2.0 ** (DRAW_BITS - 1)
