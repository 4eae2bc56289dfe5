"""Read records of the notices topic."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import msgspec
import numpy as np

from adalloc.formats.codecs import times
from adalloc.formats.codecs.base import NOT_VALID, Invalid, describe, no_time, within_limits
from adalloc.formats.codecs.limits import safe_json
from adalloc.model.event import is_placeholder_user
from adalloc.model.notice import Notice, Purchase

_SHORT_BYTES = 1000  # within which a record cannot be nested too deep to matter
_decode = msgspec.json.Decoder(Notice).decode
_decode_purchase = msgspec.json.Decoder(Purchase, strict=False).decode


class _Typed(msgspec.Struct):
    type: Any = None


def decode_notices(
    records: Sequence[Any], invalid: Callable[[Invalid], None]
) -> tuple[Sequence[int], list[Notice], list[Purchase]]:
    """Returns the valid notices' indices among the records, those notices, and the purchases."""
    with suppress(TypeError, *NOT_VALID):
        if max(map(len, records), default=0) < _SHORT_BYTES:
            return range(len(records)), list(map(_decode, records)), []
    places, notices, purchases = [], [], []
    for index, record in enumerate(records):
        try:
            safe = safe_json(within_limits(record))
            if msgspec.json.decode(safe, type=_Typed).type == "purchase":
                purchases.append(decode_purchase(safe))
            else:
                notices.append(_decode(safe))
                places.append(index)
        except NOT_VALID as error:
            invalid(Invalid(index, describe(error)))
    return places, notices, purchases


def decode_purchase(record: bytes) -> Purchase:
    """Raises one of `NOT_VALID`."""
    purchase = _decode_purchase(safe_json(record))
    if purchase.ts is not None and time_of(purchase.ts) is None:
        raise ValueError(times.fault(purchase.ts))  # type: ignore[arg-type]
    return purchase


def time_of(stamp: object) -> int | None:
    """In milliseconds, from any form that an event's `ts` may have. None if it is not a time."""
    if type(stamp) not in (str, int, float):
        return None
    with suppress(ValueError, OverflowError):
        read = times.read_time(str(stamp))
        if isinstance(read, datetime) and read.tzinfo is None:
            read = read.replace(tzinfo=UTC)
        seconds = times.in_seconds([read], np.zeros(1, np.int64), no_time)
        if 0 <= seconds[0] < times.LATEST_SECOND:
            return int(times.milliseconds(seconds)[0])
    return None


def user_of(given: object) -> str | None:
    """None for what is nobody's id."""
    return str(given) if type(given) in (str, int) and not is_placeholder_user(str(given)) else None
