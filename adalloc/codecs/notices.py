"""Read records of the notices topic."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import msgspec

from adalloc.codecs.base import NOT_VALID, Invalid, describe, within_limits
from adalloc.codecs.safe_json import safe_json
from adalloc.model.notice import Notice

_SHORT = 1000  # bytes, within which a record cannot be nested too deep to matter
_decode = msgspec.json.Decoder(Notice).decode


def decode_notices(
    records: Sequence[Any], invalid: Callable[[Invalid], None]
) -> tuple[Sequence[int], list[Notice]]:
    """The valid records' indices, and their notices."""
    with suppress(TypeError, *NOT_VALID):
        if max(map(len, records), default=0) < _SHORT:
            return range(len(records)), list(map(_decode, records))
    places, notices = [], []
    for index, record in enumerate(records):
        try:
            is_short = record is not None and len(record) < _SHORT
            notices.append(_decode(record if is_short else safe_json(within_limits(record))))
        except NOT_VALID as error:
            invalid(Invalid(index, describe(error)))
        else:
            places.append(index)
    return places, notices
