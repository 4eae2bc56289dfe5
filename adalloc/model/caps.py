"""Frequency caps, and how they are written: `2 per day; 5 per week; 1 per 6 hours`."""

import re
from functools import lru_cache
from typing import Literal, NamedTuple, get_args

from adalloc.model.money import MAX_LIMIT
from adalloc.text import quoted

FrequencyPeriod = Literal["hour", "day", "week", "month"]

MOST_CAPS = 4  # of one campaign, and of one advertiser
LONGEST_DAYS = 90

_MINUTES = {"minute": 1, "hour": 60, "day": 1440, "week": 7 * 1440, "month": 30 * 1440}
_BETWEEN = re.compile(r"[;\n]|(?<=[a-z]) ?,| and ")
_CAP = re.compile(
    r"(\d{1,20}|\d{1,3}(?:,\d{3}){1,6}) ?(?:impressions?|imps?|times?)? ?(?:per|/|every) ?"
    rf"(\d{{1,9}})? ?({'|'.join(_MINUTES)})s?",
    re.ASCII,
)


class Cap(NamedTuple):
    """The most impressions that one user may get in each calendar period, or in any span."""

    amount: int
    unit: str
    length: int = 1  # in units

    @property
    def is_rolling(self) -> bool:
        return self.length > 1 or self.unit not in get_args(FrequencyPeriod)

    @property
    def minutes(self) -> int:
        """The length of its window, taking a month as 30 days."""
        return self.length * _MINUTES[self.unit]

    @property
    def window(self) -> str:
        return self.unit if self.length == 1 else f"{self.length} {self.unit}s"

    def __str__(self) -> str:
        return f"{self.amount} per {self.window}"


@lru_cache(maxsize=1 << 10)
def caps_in(written: int | str | None, period: str = "day") -> tuple[Cap, ...]:
    """The caps of a field, from the shortest window. A bare number is for each `period`.

    Raises ValueError with the cause.
    """
    if not isinstance(written, str):
        return () if written is None else (Cap(written, period),)
    parts = [each for each in _BETWEEN.split(written.lower()) if each.strip()] or [written]
    if len(parts) > MOST_CAPS:
        raise ValueError(f"there are {len(parts)} caps, and the most allowed is {MOST_CAPS}")
    by_window: dict[tuple[int, bool], Cap] = {}
    for cap in map(_cap, parts):
        if (other := by_window.setdefault((cap.minutes, cap.is_rolling), cap)) is not cap:
            raise ValueError(f"'{other}' and '{cap}' are for the same period: keep one")
    return tuple(by_window[each] for each in sorted(by_window))


def caps_text(caps: tuple[Cap, ...]) -> str:
    return "; ".join(map(str, caps))


def names_a_period(written: object) -> bool:
    """Whether a field's value is meant as more than a bare number."""
    return isinstance(written, list | tuple) or (
        isinstance(written, str) and any(map(str.isalpha, written))
    )


def _cap(text: str) -> Cap:
    text = " ".join(text.split())
    if not (found := _CAP.fullmatch(text)):
        raise ValueError(
            f"{quoted(text)} is not a cap like '2 per day' or '3 per 12 hours': "
            "a period is in minutes, hours, days, weeks or months"
        )
    cap = Cap(amount=int(found[1].replace(",", "")), unit=found[3], length=int(found[2] or 1))
    if cap.amount > MAX_LIMIT:
        raise ValueError(f"{quoted(text)} is more than the most allowed, {MAX_LIMIT:,}")
    if not 0 < cap.minutes <= LONGEST_DAYS * _MINUTES["day"]:
        raise ValueError(f"{quoted(text)} needs a period from a minute to {LONGEST_DAYS} days")
    return cap
