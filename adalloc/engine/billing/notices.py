"""Bill notices: each at most once, in any order, and nothing past a limit."""

from collections.abc import Mapping, Sequence
from datetime import date
from operator import add
from typing import Any, NamedTuple, get_args

import numpy as np
from msgspec import Struct

from adalloc.compiled import compiled_in_place
from adalloc.engine.billing.holds import (
    FORGOTTEN,
    PAGE,
    RETURNS_COUNT,
    Hold,
    HoldChanges,
    HoldState,
    bits_of,
    is_tracking,
    mask_name,
)
from adalloc.engine.billing.payers import Payers
from adalloc.engine.billing.shoppers import ShopperChange
from adalloc.engine.billing.viewers import recounts_of, unmasked
from adalloc.model.accounts import advertiser_account, campaign_account
from adalloc.model.arrays import Array, Codes, Flags, Ints, distinct, numbered
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import CLICKS, IMPRESSIONS, MONEY, Results
from adalloc.model.ledger import Ledger, LedgerTable, Postings, billed_tables, billing_tables
from adalloc.model.lessons import NO_LESSONS
from adalloc.model.notice import Charge, NoticeType, Sale
from adalloc.model.structs import from_columns, to_columns

TOO_OLD = "the token is too old: see ADALLOC_NOTICE_HOURS"
REPEATED_CLICK = "repeated_click"

_TYPES = {kind: at for at, kind in enumerate(get_args(NoticeType))}
_BITS = np.array([[bits_of(kind, False), bits_of(kind, True)] for kind in _TYPES], np.uint8)
_BILLING = np.array(["impression", "click", "decision"], object)
_SHOWN, _CLICKED, _CANCELLED = (
    int(HoldState.SHOWN),
    int(HoldState.CLICKED),
    int(HoldState.CANCELLED),
)
_SETTLED, _RETURNED = int(HoldState.COUNT_SETTLED), int(HoldState.COUNT_RETURNED)


class Claim(Struct, frozen=True, gc=False):
    """A notice whose token has been verified."""

    type: NoticeType
    hold: Hold
    price_micros: int  # the hold's, unless an exchange cleared it for less
    # Where the notice is in its topic.
    partition: int | None = 0
    offset: int = 0
    epoch: int = 0
    source: str | None = None  # in place of `partition`, if it came over HTTP
    # As the notice states them.
    time: int | None = None
    user: str | None = None


class Claims:
    """Some claims, and a list for each of their fields and of their holds'."""

    def __init__(self, each: Sequence[Claim]) -> None:
        self.each, self.own = each, to_columns(Claim, each)
        self.holds = to_columns(Hold, self.own.hold)
        self.kind = _numbers(list(map(_TYPES.get, self.own.type)))
        self.per_click = _numbers(self.holds.per_click)
        self.sources, self.source = numbered(self.holds.source)
        page, self.place = np.divmod(_numbers(self.holds.number), PAGE)
        # The names of their holds' pages; and by claim, which of those its hold is on.
        pairs, self.page = distinct(page * (count := len(self.sources)) + self.source)
        self.pages = [f"{self.sources[at % count]}:{at // count}" for at in pairs]

    def __len__(self) -> int:
        return len(self.each)

    def take(self, indices: Ints) -> "Claims":
        """Returns those at some rising indices."""
        is_all = len(indices) == len(self)
        return self if is_all else Claims([self.each[at] for at in indices.tolist()])

    def tables(self, catalog: Catalog) -> set[LedgerTable]:
        """Returns the ledger's tables that billing them reads."""
        days = map(date.fromordinal, {*self.holds.day, *self.holds.advertiser_day} - {0})
        return {
            t for day in days for t in (*billed_tables(catalog, day), *billing_tables(catalog, day))
        }


class Bill(NamedTuple):
    records: list[Charge]  # one for each claim that counts
    too_old: list[Claim]
    charges: Postings
    changes: HoldChanges
    sales: Sequence[Sale] = ()
    shoppers: Sequence[ShopperChange] = ()
    lessons: Array = NO_LESSONS

    @property
    def changes_nothing(self) -> bool:
        return not (self.records or self.shoppers)


class Counted(NamedTuple):
    """The claims that are the first of their kind for their holds."""

    claims: Claims
    too_old: list[Claim]
    changes: HoldChanges
    # By claim.
    shown: Flags
    clicked: Flags
    releases: Flags


def first_claims(
    claims: Claims, pages: Mapping[str, bytes | None], catalog: Catalog, secret: bytes
) -> Counted:
    """Which bits each claim sets that no notice has set before. `secret` hashes users' ids."""
    names, page, place = claims.pages, claims.page, claims.place
    stored = b"".join(
        pages[name] or bytes([0 if is_tracking(name) else FORGOTTEN]) * PAGE for name in names
    )
    states = np.frombuffer(stored, np.uint8).reshape(-1, PAGE)
    new, marks = _BITS[claims.kind, claims.per_click], np.zeros_like(states)
    too_old = [claims.each[at] for at in np.flatnonzero(states[page, place] == FORGOTTEN).tolist()]
    has_viewer = np.fromiter(claims.holds.viewer, np.bool_, len(claims))
    recount = np.zeros(len(claims), np.int64)
    _mark(states, page, place, has_viewer, new, recount, marks)
    changes = HoldChanges(
        {n: bytearray(each) for n, each in zip(names, marks, strict=True) if each.any()}
    )
    if recount.any():
        changes.recounts = _recounts(claims.own.hold, recount, catalog, secret)
    counted = np.flatnonzero(new)
    shown, clicked, releases = (
        new[counted] & int(bit) > 0
        for bit in (HoldState.SHOWN, HoldState.CLICKED, HoldState.RELEASED)
    )
    return Counted(claims.take(counted), too_old, changes, shown, clicked, releases)


def bill(counted: Counted, is_repeat: Flags, catalog: Catalog, ledger: Ledger) -> Bill:
    """In their order, as much of what is owed as there is room for. The ledger is not changed.

    `is_repeat` marks the clicks that are only to count as their impressions.
    """
    claims, own, holds = counted.claims, counted.claims.own, counted.claims.holds
    per_click, kind = claims.per_click, claims.kind
    is_held = np.array([not is_tracking(str(each)) for each in claims.sources], bool)[claims.source]
    shown, clicked = counted.shown & is_held, counted.clicked & ~is_repeat
    money = _numbers(own.price_micros) * np.where(per_click, clicked, shown)
    owed, payers = np.column_stack([money, shown, clicked]), Payers(own.hold, catalog)
    billed = payers.take(owed, per_click, ledger)
    releases = counted.releases & is_held
    released = np.column_stack([_numbers(holds.held_micros) * releases, releases])
    heard = np.column_stack([shown, *((kind == at) & is_held for at in _TYPES.values())])  # `Heard`
    charges = payers.charges(billed=billed, unbilled=owed - billed, released=released, heard=heard)
    for column, amounts in (
        (Results.REPORTED_IMPRESSIONS, counted.shown & ~is_held),
        (Results.REPEATED_CLICKS, is_repeat),
    ):
        if amounts.any():
            row = np.array([catalog.rows[campaign_account(each)] for each in holds.campaign])
            charges.add_results(row, _numbers(holds.day), column, amounts * 1)

    prefixes = np.array([f"{each}:" for each in claims.sources], object)[claims.source].tolist()
    billed_by_unit, unbilled_by_unit = billed.T.tolist(), (owed - billed).T.tolist()
    records = from_columns(
        Charge,
        id=holds.decision,
        type=own.type,
        campaign=holds.campaign,
        day=payers.days,
        billed_micros=billed_by_unit[MONEY],
        impressions=billed_by_unit[IMPRESSIONS],
        clicks=billed_by_unit[CLICKS],
        billing=_BILLING[np.where(is_held, per_click, -1)].tolist(),
        ts=holds.time,
        hold=map(add, prefixes, map(str, holds.number)),
        partition=own.partition,
        offset=own.offset,
        epoch=own.epoch,
        advertiser=holds.advertiser,
        advertiser_day=payers.advertiser_days,
        unbilled_micros=unbilled_by_unit[MONEY],
        unbilled_impressions=unbilled_by_unit[IMPRESSIONS],
        unbilled_clicks=unbilled_by_unit[CLICKS],
        source=own.source,
        ad=holds.ad,
        product=holds.product,
        filtered=[REPEATED_CLICK if each else None for each in is_repeat.tolist()],
    )
    return Bill(
        records=list(records), too_old=counted.too_old, charges=charges, changes=counted.changes
    )


@compiled_in_place
def _mark(
    states: Codes,
    page: Ints,
    place: Ints,
    has_viewer: Flags,
    new: Codes,
    recount: Ints,
    marks: Codes,
) -> None:
    """Leave in `new` the bits that each claim is the first to set, and add them to `marks`.

    `recount` gets the change that the claim makes to its user's frequency counts.
    """
    for at in range(len(new)):
        state, bits = states[page[at], place[at]] | marks[page[at], place[at]], int(new[at])
        if bits & _CLICKED and state & _CANCELLED and not state & _SHOWN:
            bits = 0  # nobody saw a bid that lost: a scanner has followed its link
        if has_viewer[at] and not state & _SHOWN:
            if bits & _SHOWN:
                bits, recount[at] = bits | _SETTLED, 1 if state & _RETURNED else 0
            elif bits & _CANCELLED and not state & _SETTLED:
                bits, recount[at] = bits | RETURNS_COUNT, -1
        new[at] = bits & ~state
        marks[page[at], place[at]] |= new[at]


def _recounts(holds: Sequence[Hold], change: Ints, catalog: Catalog, secret: bytes) -> Array:
    holds = [holds[at] for at in np.flatnonzero(change).tolist()]
    viewers = unmasked([each.viewer for each in holds], map(mask_name, holds), secret)
    rows = [catalog.rows[campaign_account(each.campaign)] for each in holds]
    shared = [catalog.rows.get(advertiser_account(each.advertiser or ""), NONE) for each in holds]
    return recounts_of(viewers, np.array(rows), np.array(shared), change[change != 0])


def _numbers(values: Sequence[Any]) -> Ints:
    return np.fromiter(values, np.int64, len(values))
