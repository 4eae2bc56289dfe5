"""Frequency caps: as they are written, like `2 per day; 1 per 6 hours`, and as rows of a table."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Literal, NamedTuple, get_args

import numpy as np

from adalloc.model.arrays import Ints, numbered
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


class CapWindow(NamedTuple):
    """What a cap counts over: a rolling span, or else a calendar period on some zone's clock."""

    rolling_minutes: int
    unit: str = ""
    zone: str = ""


class CapTable(NamedTuple):
    """All the caps of a catalog."""

    # By cap.
    caps: list[Cap]
    account: Ints
    amount: Ints
    window: Ints  # its place in `windows`

    windows: tuple[CapWindow, ...]
    of_campaign: Ints  # a row for each: its own caps, then its advertiser's, filled up with -1

    @classmethod
    def of(
        cls, by_account: Sequence[tuple[Cap, ...]], zones: Sequence[str], advertiser: Ints
    ) -> "CapTable":
        """`zones` is by account. `advertiser` is each campaign's account for that, or -1."""
        caps = [cap for own in by_account for cap in own]
        account = [at for at, own in enumerate(by_account) for _ in own]
        windows, window = numbered(
            [
                CapWindow(cap.minutes) if cap.is_rolling else CapWindow(0, cap.unit, zones[owner])
                for cap, owner in zip(caps, account, strict=True)
            ]
        )
        owned: list[list[int]] = [[] for _ in range(len(by_account) + 1)]  # the last is for -1
        for at, owner in enumerate(account):
            owned[owner].append(at)
        rows = [owned[own] + owned[shared] for own, shared in enumerate(advertiser.tolist())]
        width = max(map(len, rows), default=0)
        return cls(
            caps=caps,
            account=np.array(account, np.int64),
            amount=np.array([cap.amount for cap in caps], np.int64),
            window=window,
            windows=tuple(windows),
            of_campaign=np.array([row + [-1] * (width - len(row)) for row in rows], np.int64),
        )

    def on(self, campaign: int) -> list[int]:
        """The caps that hold for a campaign."""
        return [at for at in self.of_campaign[campaign].tolist() if at >= 0]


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
