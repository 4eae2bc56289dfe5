"""Limits on what a record expands to as it is read.

The limit on its bytes is not enough. Flattening copies a name into every field under it, each slot
or imp repeats the request, and a schema supplies names that the record never spells out.
"""

import msgspec

from adalloc.model.event import MAX_RECORD_BYTES

MAX_EXPANDED_BYTES = 2 * MAX_RECORD_BYTES
MAX_PREFIX_CHARACTERS = MAX_RECORD_BYTES // 4  # of all the names that flattening makes

_encode = msgspec.json.Encoder().encode


class TooLargeError(ValueError):
    """The record would expand past a limit."""


def limit_copies(count: int, copies: str, *shared: object) -> None:
    """Refuse a request whose `count` slots or imps would each repeat too much."""
    if count > 1 and count * (size := len(_encode(shared))) > MAX_EXPANDED_BYTES:
        raise TooLargeError(
            f"each of {count} {copies} repeats {size:,} bytes of attributes and terms; "
            f"the limit is {MAX_EXPANDED_BYTES:,} in all"
        )
