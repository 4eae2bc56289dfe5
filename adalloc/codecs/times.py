"""An event's `ts`, as other systems write it."""

from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from math import isfinite
from typing import Any

import numpy as np

from adalloc.model.arrays import Array, Ints

LATEST_SECOND = datetime(3000, 1, 1, tzinfo=UTC).timestamp()
_FIRST_MILLISECOND = 1e11  # as seconds this would be the year 5138; as milliseconds it is 1973


def read_time(text: str) -> datetime | float:
    with suppress(ValueError):
        if isfinite(unix := float(text)):
            return unix
    try:
        return datetime.fromisoformat(text.removesuffix(" UTC"))  # as data warehouses export it
    except ValueError:
        raise ValueError(f"ts {text[:40]!r} is neither RFC 3339 nor Unix time") from None


def in_seconds(stamps: list[Any], record: Ints, record_time: Callable[[int], int | None]) -> Array:
    """NaN where there is no time. If all are dates or all numbers, none takes a Python step."""
    with suppress(TypeError):
        return np.fromiter(map(datetime.timestamp, stamps), np.float64, len(stamps))
    with suppress(TypeError):
        return unix_seconds(np.fromiter(map(float, stamps), np.float64, len(stamps)))
    pairs = zip(stamps, record.tolist(), strict=True)
    return np.array([_seconds(stamp, index, record_time) for stamp, index in pairs])


def unix_seconds(unix: Array) -> Array:
    return np.where(unix >= _FIRST_MILLISECOND, unix / 1000, unix)


def milliseconds(seconds: Array) -> Ints:
    return np.asarray(np.rint(seconds * 1e6).astype(np.int64) // 1000)


def _seconds(
    stamp: datetime | float | None, record: int, record_time: Callable[[int], int | None]
) -> float:
    if isinstance(stamp, datetime):
        return stamp.timestamp()
    if stamp is not None:
        return stamp / 1000 if stamp >= _FIRST_MILLISECOND else stamp
    millis = record_time(record)
    return np.nan if millis is None else millis / 1000
