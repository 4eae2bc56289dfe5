"""The limits on a campaign file. Each is checked by counting, before the file is unpacked."""

from adalloc.errors import InputError

MAX_BYTES = 64 << 20
MAX_CAMPAIGNS = 200_000
MAX_VALUES = 8_000_000
MAX_COLUMNS = 16_384  # as in Excel


def at_most(limit: int, count: int, what: str, place: str) -> None:
    if count > limit:
        raise InputError(f"{place} has more than {limit:,} {what}, the limit for a campaign file")
