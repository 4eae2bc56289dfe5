"""Read records of the notices topic."""

from collections.abc import Callable, Iterator, Sequence

import msgspec

from adalloc.codecs.base import NOT_VALID, Invalid, describe, within_limits
from adalloc.codecs.events import safe_json
from adalloc.model.notice import Notice

_SHORT = 1000  # bytes, within which a record cannot be nested too deep to matter
_decode = msgspec.json.Decoder(Notice).decode


def decode_notices(
    records: Sequence[bytes | None], invalid: Callable[[Invalid], None]
) -> Iterator[tuple[int, Notice]]:
    """Each valid record's index and its notice."""
    for index, record in enumerate(records):
        try:
            is_short = record is not None and len(record) < _SHORT
            yield (
                index,
                _decode(record if record and is_short else safe_json(within_limits(record))),
            )
        except NOT_VALID as error:
            invalid(Invalid(index, describe(error)))
