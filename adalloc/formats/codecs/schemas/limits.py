"""What one Avro or Protobuf record may expand to. The readers count it as they go."""

from collections.abc import Collection

from adalloc.formats.codecs.limits import MAX_EXPANDED_BYTES, TooLargeError

MAX_DECIMAL_BYTES = 64  # the time to convert one grows with the square of its length

_PUNCTUATION = len('"":,')


class Allowance:
    """Names of fields and enums cost a record no bytes, and a list repeats them in each item."""

    def __init__(self) -> None:
        self.renew()

    def renew(self) -> None:
        self._bytes_left = MAX_EXPANDED_BYTES

    def spend(self, size: int) -> None:
        self._bytes_left -= size
        if self._bytes_left < 0:
            raise TooLargeError(
                f"with its schema's names, the record has over {MAX_EXPANDED_BYTES:,} bytes"
            )


def size_of_names(names: Collection[str]) -> int:
    """The bytes of a JSON object with these names, less its values."""
    return len("{},") + sum(map(len, names)) + _PUNCTUATION * len(names)


def limit_decimal(unscaled: bytes) -> bytes:
    if len(unscaled) > MAX_DECIMAL_BYTES:
        raise TooLargeError(
            f"a decimal has {len(unscaled):,} bytes; the limit is {MAX_DECIMAL_BYTES}"
        )
    return unscaled
