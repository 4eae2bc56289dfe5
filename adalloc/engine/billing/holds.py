"""Holds: what a decision sets aside until a notice bills it, or it expires.

Each source numbers its holds. The ledger keeps one byte of `HoldState` for each, in pages, for as
long as a notice counts. Everything else that a notice needs is in its token. Until they expire, a
commit's holds also share one `HoldRecord`, so that expiry needs no token.
"""

import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date
from enum import IntFlag
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from adalloc.engine.billing.viewers import (
    NO_RECOUNTS,
    NO_VIEWERS,
    one_cap_viewers,
    recounts_of,
    viewer_type,
)
from adalloc.errors import AdallocError
from adalloc.model.arrays import Array, Flags, Ints, distinct
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import RELEASED, Heard
from adalloc.model.ledger import BILLING, HEARD, Ledger, Postings, billing_table
from adalloc.model.notice import NoticeType
from adalloc.model.periods import DAY, HOUR, MINUTE
from adalloc.model.progress import SourceName

PAGE = 2048  # holds
FORGOTTEN = 0xFF  # the state of a hold that is too old for any notice to count
_ONE_CAP_FORMAT, _FORMAT = 2, 3  # of a record's viewers


class HoldState(IntFlag):
    """A bit is only ever set, and whoever sets it makes the change that it stands for."""

    RELEASED = 1
    SHOWN = 2
    CLICKED = 4
    CANCELLED = 8
    # Only for a hold with a viewer. Both showing its ad and giving its count back set the first,
    # so of two processes that do these at once, one is refused and reads the state again.
    COUNT_SETTLED = 16
    COUNT_RETURNED = 32


RETURNS_COUNT = int(HoldState.COUNT_SETTLED | HoldState.COUNT_RETURNED)
_KEEPS_COUNT = int(HoldState.SHOWN | HoldState.COUNT_SETTLED)


def would_hold(catalog: Catalog, batch: Batch) -> Flags:
    """By bid. A win in a bid request is held whatever its campaign's billing."""
    is_held: Flags = catalog.holds[batch.campaign]
    return is_held | batch.by_bid(batch.holds > 0) if len(batch.holds) else is_held


def bits_of(notice: NoticeType, per_click: bool) -> int:
    """A click is its impression too. A hold for a click lasts while a click may still come."""
    own = {
        "impression": HoldState.SHOWN,
        "click": HoldState.SHOWN | HoldState.CLICKED,
        "cancel": HoldState.CANCELLED,
    }
    ends_hold = notice != "impression" or not per_click
    return int(own[notice] | HoldState.RELEASED * ends_hold)


class Lifetimes(NamedTuple):
    hold_ms: int = 5 * MINUTE
    notice_ms: int = 24 * HOUR
    repeat_click_ms: int = MINUTE  # within which a user's clicks on one ad count as one
    # Within which a purchase is credited to a click, or failing that to an impression.
    click_credit_ms: int = 7 * DAY
    view_credit_ms: int = 0


DEFAULT_LIFETIMES = Lifetimes()


class Hold(Struct, array_like=True, omit_defaults=True, gc=False):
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
    price_micros: int  # of a billed impression or click
    held_micros: int
    viewer: bytes = b""  # masked, if it took frequency counts. Earlier releases ignore it.
    ad: str | None = None
    product: str | None = None
    place: int = 0  # as in a batch
    lesson_weight: float = 0.0  # how much the trainer is to learn from its notices
    user: bytes = b""  # hashed and masked, if its clicks are noted for that user


def tracking_source(source: SourceName, epoch: int, item: int) -> str:
    """A win that is billed at once holds nothing, but its notices must still count only once.

    Its token is numbered by its offset, under this name, and its page is made by the first notice.
    """
    return f"{source}/{epoch}/{item}"


def is_tracking(source_or_page: str) -> bool:
    return "/" in source_or_page


mask_name = attrgetter("source", "number", "time")  # of a hold, for `viewers.masked`


class HoldRecord(NamedTuple):
    """Holds of one source that expire together."""

    source: SourceName
    expires: int
    columns: Ints  # by hold, a row each: number, money, ledger row and day, and the advertiser's
    viewers: Array = NO_VIEWERS  # by hold, unless none of them took a frequency count

    @property
    def name(self) -> str:
        return f"{self.source}:{self.columns[0, 0]}"

    @property
    def pages(self) -> list[str]:
        return [page_name(self.source, at * PAGE) for at in distinct(self.columns[0] // PAGE)[0]]

    def packed(self) -> bytes:
        """Viewers follow the compressed columns, where an earlier release does not look."""
        packed = zlib.compress(np.diff(self.columns, prepend=0).astype("<i8").tobytes(), 1)
        if not len(self.viewers):
            return packed
        return packed + bytes([_FORMAT, self.viewers["counts"].shape[1]]) + self.viewers.tobytes()

    @classmethod
    def unpacked(cls, name: str, expires: int, packed: bytes) -> "HoldRecord":
        source, stream = name.rpartition(":")[0], zlib.decompressobj()
        columns = np.frombuffer(stream.decompress(packed), "<i8").reshape(6, -1).cumsum(axis=1)
        viewers = _viewers_in(stream.unused_data)
        return cls(int(source) if source.isdigit() else source, expires, columns, viewers)

    def states(self, pages: Mapping[str, bytes | None]) -> Ints:
        number, states = self.columns[0], np.full(self.columns.shape[1], FORGOTTEN)
        for at in distinct(number // PAGE)[0]:
            if page := pages[page_name(self.source, at * PAGE)]:
                among = number // PAGE == at
                states[among] = np.frombuffer(page, np.uint8)[number[among] % PAGE]
        return states


@dataclass
class HoldChanges:
    """The part of a commit that ends holds.

    It is refused if any of these bits is set already, or any of these records has gone.
    """

    marks: dict[str, bytearray] = field(default_factory=dict)  # by page: the bits to set
    expired: list[str] = field(default_factory=list)  # records, by name
    forget_before: int | None = None  # pages whose holds are all older go
    recounts: Array = field(default_factory=NO_RECOUNTS.copy)  # frequency counts, in order

    def page(self, name: str) -> bytearray:
        return self.marks.get(name) or self.marks.setdefault(name, bytearray(PAGE))


def _viewers_in(packed: bytes) -> Array:
    if not packed:
        return NO_VIEWERS
    if packed[0] == _ONE_CAP_FORMAT:
        return one_cap_viewers(packed[1:])
    if packed[0] != _FORMAT:
        raise AdallocError(f"a record of holds has format {packed[0]}, which needs a newer adalloc")
    return np.frombuffer(packed[2:], viewer_type(packed[1]))


def page_name(source: SourceName, number: int) -> str:
    return f"{source}:{number // PAGE}"


def records_of(
    source: SourceName, time: Ints, columns: Ints, lifetime: int, viewers: Array = NO_VIEWERS
) -> list[HoldRecord]:
    """A hold expires at the first whole minute after its lifetime, however it was batched."""
    expires = -(-(time + lifetime) // MINUTE) * MINUTE
    parts = ((at, expires == at) for at in distinct(expires)[0])
    return [
        HoldRecord(source, at, columns[:, among], viewers[among] if len(viewers) else viewers)
        for at, among in parts
    ]


def new_pages(records: Iterable[HoldRecord]) -> dict[str, tuple[int, int]]:
    """For each page of some new holds: the place of the first, and when the last expires."""
    pages: dict[str, tuple[int, int]] = {}
    for source, expires, (number, *_), _ in records:
        for first in number[np.unique(number // PAGE, return_index=True)[1]].tolist():
            place, latest = pages.get(name := page_name(source, first), (PAGE, 0))
            pages[name] = min(place, first % PAGE), max(latest, expires)
    return pages


def expire(
    records: Iterable[HoldRecord],
    pages: Mapping[str, bytes | None],
    catalog: Catalog,
    ledger: Ledger,
) -> tuple[Postings, HoldChanges]:
    """Release the holds that are still open, and give back the frequency counts of unshown ads.

    The ledger must have `HEARD` if any hold has a viewer.
    """
    charges, changes, still_open, recounts = Postings(), HoldChanges(), [], []
    only_clicks = _gets_only_clicks(catalog, ledger)
    for record in records:
        changes.expired.append(record.name)
        states, (number, _, row, _, shared_row, _) = record.states(pages), record.columns
        bits = ~states & HoldState.RELEASED
        still_open.append(record.columns[:, bits > 0])
        if len(record.viewers):
            returns = (record.viewers["counts"][:, 0] != 0) & (states & _KEEPS_COUNT == 0)
            returns &= ~only_clicks[row] | (states & HoldState.CANCELLED > 0)
            bits[returns] |= RETURNS_COUNT
            rows, change = (row[returns], shared_row[returns]), np.full(returns.sum(), -1)
            recounts.append(recounts_of(record.viewers[returns], *rows, change))
        for at in distinct(number[bits > 0] // PAGE)[0]:
            marks = np.frombuffer(changes.page(page_name(record.source, at * PAGE)), np.uint8)
            among = number // PAGE == at
            marks[number[among] % PAGE] |= bits[among].astype(np.uint8)
    if still_open:
        columns = np.concatenate(still_open, axis=1)
        add_holds(charges, columns, RELEASED)
    if recounts:
        changes.recounts = np.concatenate(recounts)
    return charges, changes


def _gets_only_clicks(catalog: Catalog, ledger: Ledger) -> Flags:
    """By row: the campaigns for which no notice does not mean that the ad was not shown."""
    heard = ledger.table(HEARD, catalog.ledger_rows)
    expects_clicks = heard[:, Heard.CLICK_NOTICES] > 0
    expects_clicks[catalog.row[: len(catalog.ids)]] |= catalog.per_click
    return np.asarray(expects_clicks & (heard[:, Heard.IMPRESSION_NOTICES] == 0))


def add_holds(postings: Postings, columns: Ints, pair: slice) -> None:
    """Add the money and the number of some holds to a pair of columns of the `billing` tables."""
    _, money, row, day, shared_row, shared_day = columns
    shared = shared_row != NONE
    money, row = np.append(money, money[shared]), np.append(row, shared_row[shared])
    day, amounts = np.append(day, shared_day[shared]), np.column_stack([money, np.ones_like(money)])
    tables = {billing_table(date.fromordinal(each)): day == each for each in distinct(day)[0]}
    for name, among in (tables | {BILLING: np.ones(len(day), np.bool_)}).items():
        postings.add_at(name, row[among], pair, amounts[among])
