"""Holds: what a decision sets aside until a notice bills it, or it expires.

Each source numbers its holds. The ledger keeps one byte of `State` for each, in pages, for as long
as a notice counts. Everything else that a notice needs is in its token. Until they expire, a
commit's holds also share one `HoldRecord`, so that expiry needs no token.
"""

import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date
from enum import IntFlag
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from adalloc.model.arrays import Ints, distinct
from adalloc.model.catalog import NONE
from adalloc.model.counters import Billing
from adalloc.model.ledger import BILLING, SILENCE, Ledger, billing_table
from adalloc.model.notice import NoticeType
from adalloc.model.periods import HOUR, MINUTE
from adalloc.model.progress import SourceName

PAGE = 2048  # holds
FORGOTTEN = 0xFF  # the state of a hold that is too old for any notice to count


class State(IntFlag):
    """A bit is only ever set, and whoever sets it makes the change that it stands for."""

    RELEASED = 1
    SHOWN = 2
    CLICKED = 4
    CANCELLED = 8


def bits_of(notice: NoticeType, per_click: bool) -> int:
    """A click is its impression too. A hold for a click lasts while a click may still come."""
    own = {
        "impression": State.SHOWN,
        "click": State.SHOWN | State.CLICKED,
        "cancel": State.CANCELLED,
    }
    ends_hold = notice != "impression" or not per_click
    return int(own[notice] | State.RELEASED * ends_hold)


class Lifetimes(NamedTuple):
    hold: int = 5 * MINUTE
    notice: int = 24 * HOUR


DEFAULT_LIFETIMES = Lifetimes()


class Hold(Struct, array_like=True, gc=False):
    """What a token says."""

    source: SourceName
    number: int
    time: int  # the stream's, when it was made
    decision: str  # its id
    campaign: str
    day: int  # an ordinal
    advertiser: str | None
    advertiser_day: int
    per_click: bool
    price: int
    money: int  # that is held


class HoldRecord(NamedTuple):
    """Holds of one source that expire together."""

    source: SourceName
    expires: int
    columns: Ints  # by hold, a row each: number, money, ledger row and day, and the advertiser's

    @property
    def name(self) -> str:
        return f"{self.source}:{self.columns[0, 0]}"

    @property
    def pages(self) -> list[str]:
        return [page_name(self.source, at * PAGE) for at in distinct(self.columns[0] // PAGE)[0]]

    def packed(self) -> bytes:
        return zlib.compress(np.diff(self.columns, prepend=0).astype("<i8").tobytes(), 1)

    @classmethod
    def unpacked(cls, name: str, expires: int, packed: bytes) -> "HoldRecord":
        source = name.rpartition(":")[0]
        steps = np.frombuffer(zlib.decompress(packed), "<i8").reshape(6, -1)
        return cls(int(source) if source.isdigit() else source, expires, steps.cumsum(axis=1))

    def states(self, pages: Mapping[str, bytes | None]) -> Ints:
        number, states = self.columns[0], np.full(self.columns.shape[1], FORGOTTEN)
        for at in distinct(number // PAGE)[0]:
            if page := pages[page_name(self.source, at * PAGE)]:
                among = number // PAGE == at
                states[among] = np.frombuffer(page, np.uint8)[number[among] % PAGE]
        return states


@dataclass
class HoldChanges:
    """The part of a commit that ends holds. It is refused if any of these bits is set already."""

    marks: dict[str, bytearray] = field(default_factory=dict)  # by page: the bits to set
    expired: list[str] = field(default_factory=list)  # records, by name
    forget_before: int | None = None  # pages whose holds are all older go

    def page(self, name: str) -> bytearray:
        return self.marks.get(name) or self.marks.setdefault(name, bytearray(PAGE))


def page_name(source: SourceName, number: int) -> str:
    return f"{source}:{number // PAGE}"


def records_of(source: SourceName, time: Ints, columns: Ints, lifetime: int) -> list[HoldRecord]:
    """A hold expires at the first whole minute after its lifetime, however it was batched."""
    expires = -(-(time + lifetime) // MINUTE) * MINUTE
    return [HoldRecord(source, at, columns[:, expires == at]) for at in distinct(expires)[0]]


def new_pages(records: Iterable[HoldRecord]) -> dict[str, tuple[int, int]]:
    """For each page of some new holds: the place of the first, and when the last expires."""
    pages: dict[str, tuple[int, int]] = {}
    for source, expires, (number, *_) in records:
        for first in number[np.unique(number // PAGE, return_index=True)[1]].tolist():
            place, latest = pages.get(name := page_name(source, first), (PAGE, 0))
            pages[name] = min(place, first % PAGE), max(latest, expires)
    return pages


def expire(
    records: Iterable[HoldRecord], pages: Mapping[str, bytes | None], rows: int
) -> tuple[Ledger, HoldChanges]:
    """Release those of these records' holds that no notice has."""
    charges, changes, still_open = Ledger(), HoldChanges(), []
    for record in records:
        changes.expired.append(record.name)
        states = record.states(pages)
        still_open.append(record.columns[:, states & State.RELEASED == 0])
        number = still_open[-1][0]
        for at in distinct(number // PAGE)[0]:
            marks = np.frombuffer(changes.page(page_name(record.source, at * PAGE)), np.uint8)
            marks[number[number // PAGE == at] % PAGE] = State.RELEASED
        charges.add_at(SILENCE, rows, record.columns[2, states == 0], 0, 1)
    if still_open:
        add_holds(charges, np.concatenate(still_open, axis=1), rows, Billing.RELEASED_MONEY)
    return charges, changes


def add_holds(ledger: Ledger, columns: Ints, rows: int, money_column: int) -> None:
    """Add the money and the number of some holds to a pair of columns of the `billing` tables."""
    _, money, row, day, shared_row, shared_day = columns
    shared = shared_row != NONE
    money, row = np.append(money, money[shared]), np.append(row, shared_row[shared])
    day = np.append(day, shared_day[shared])
    tables = {billing_table(date.fromordinal(each)): day == each for each in distinct(day)[0]}
    for name, among in (tables | {BILLING: np.ones(len(day), np.bool_)}).items():
        ledger.add_wins(name, rows, row[among], money_column, money[among])
