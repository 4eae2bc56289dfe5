"""Names for the array types that the package passes around."""

from collections.abc import Hashable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Codes = NDArray[np.uint8]
Array = NDArray[Any]
Key = TypeVar("Key", bound=Hashable)


def starts_of(sizes: Array) -> Ints:
    """The row boundaries of a CSR layout whose rows have these sizes."""
    starts = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=starts[1:])
    return starts


def numbered(keys: Sequence[Key]) -> tuple[list[Key], Ints]:
    """The distinct keys as they first come, and the place of each key among those."""
    places = {key: at for at, key in enumerate(dict.fromkeys(keys))}
    return list(places), np.fromiter(map(places.__getitem__, keys), np.int64, len(keys))
