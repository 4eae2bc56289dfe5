"""The base of every record that a problem file holds, and the checks that they share."""

from collections import Counter
from collections.abc import Container, Iterable, Mapping

from msgspec import Struct

from adalloc.errors import InputError

# Beyond these, HiGHS reads a coefficient as zero or refuses it.
SMALLEST = 1e-8
LARGEST = 1e12


class Record(Struct, frozen=True, forbid_unknown_fields=True):
    """Checks its fields when it is built, from a file or in code."""


def within(field: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(f"{field} must be from {low:g} to {high:g}, not {value}")


def positive(field: str, value: float) -> None:
    within(field, value, SMALLEST, LARGEST)


def all_positive(field: str, values: Mapping[str, float]) -> None:
    for name, value in values.items():
        positive(f"{field} of {name!r}", value)


def distinct(kind: str, names: Iterable[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{kind} {name!r} is listed twice")


def known(kind: str, names: Iterable[str], declared: Container[str]) -> None:
    for name in names:
        if name not in declared:
            raise InputError(f"{kind} {name!r} is not in the setup")
