"""Bill notices: each at most once, in any order, and nothing past a limit."""

from collections.abc import Mapping, Sequence
from datetime import date
from operator import attrgetter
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
    State,
    bits_of,
    is_tracking,
    mask_name,
)
from adalloc.engine.billing.payers import Payers
from adalloc.engine.billing.shoppers import ShopperChange
from adalloc.engine.billing.viewers import recounts_of, unmasked
from adalloc.model.arrays import Array, Codes, Flags, Ints, numbered
from adalloc.model.catalog import NONE, Catalog, advertiser_account, campaign_account
from adalloc.model.counters import Results
from adalloc.model.ledger import Ledger, LedgerTable, Postings, billed_tables, billing_tables
from adalloc.model.lessons import NO_LESSONS
from adalloc.model.notice import Charge, NoticeType, Sale

TOO_OLD = "the token is too old: see ADALLOC_NOTICE_HOURS"
REPEATED_CLICK = "repeated_click"

_TYPES = {kind: at for at, kind in enumerate(get_args(NoticeType))}
_BITS = np.array([[bits_of(kind, False), bits_of(kind, True)] for kind in _TYPES], np.uint8)
_BILLING = np.array(["impression", "click", "decision"], object)
_SHOWN, _CLICKED, _CANCELLED = int(State.SHOWN), int(State.CLICKED), int(State.CANCELLED)
_SETTLED, _RETURNED = int(State.COUNT_SETTLED), int(State.COUNT_RETURNED)


class Claim(Struct, frozen=True, gc=False):
    """A notice whose token has been verified."""

    type: NoticeType
    hold: Hold
    price: int  # the hold's, unless an exchange cleared it for less
    # Where the notice is in its topic.
    partition: int | None = 0
    offset: int = 0
    epoch: int = 0
    source: str | None = None  # in place of `partition`, if it came over HTTP
    # As the notice states them.
    time: int | None = None
    user: str | None = None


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

    claims: list[Claim]
    too_old: list[Claim]
    changes: HoldChanges
    # By claim.
    shown: Flags
    clicked: Flags
    releases: Flags


def tables_for(claims: Sequence[Claim], catalog: Catalog) -> set[LedgerTable]:
    """The ledger's tables that billing them reads."""
    holds = _each("hold", claims)
    ordinals = {*_each("day", holds), *_each("advertiser_day", holds)}
    days = [date.fromordinal(each) for each in ordinals if each]
    return {
        t for day in days for t in (*billed_tables(catalog, day), *billing_tables(catalog, day))
    }


def pages_for(claims: Sequence[Claim]) -> list[str]:
    return _pages_of(_each("hold", claims))[0]


def first_claims(
    claims: Sequence[Claim], pages: Mapping[str, bytes | None], catalog: Catalog, secret: bytes
) -> Counted:
    """Which bits each claim sets that no notice has set before. `secret` hashes users' ids."""
    holds = _each("hold", claims)
    names, page, place = _pages_of(holds)
    stored = b"".join(
        pages[name] or bytes([0 if is_tracking(name) else FORGOTTEN]) * PAGE for name in names
    )
    states = np.frombuffer(stored, np.uint8).reshape(-1, PAGE)
    per_click, marks = _numbers("per_click", holds), np.zeros_like(states)
    kind = np.array(list(map(_TYPES.get, _each("type", claims))), np.int64)
    new, recount = _BITS[kind, per_click], np.zeros(len(claims), np.int64)
    too_old = [claims[at] for at in np.flatnonzero(states[page, place] == FORGOTTEN).tolist()]
    has_viewer = np.fromiter(map(attrgetter("viewer"), holds), np.bool_, len(holds))
    _mark(states, page, place, has_viewer, new, recount, marks)
    changes = HoldChanges(
        {n: bytearray(each) for n, each in zip(names, marks, strict=True) if each.any()}
    )
    if recount.any():
        changes.recounts = _recounts(holds, recount, catalog, secret)
    counted = np.flatnonzero(new)
    shown, clicked, releases = (
        new[counted] & int(bit) > 0 for bit in (State.SHOWN, State.CLICKED, State.RELEASED)
    )
    return Counted(
        [claims[at] for at in counted.tolist()], too_old, changes, shown, clicked, releases
    )


def bill(counted: Counted, is_repeat: Flags, catalog: Catalog, ledger: Ledger) -> Bill:
    """In their order, as much of what is owed as there is room for. The ledger is not changed.

    `is_repeat` marks the clicks that are only to count as their impressions.
    """
    claims, holds = counted.claims, _each("hold", counted.claims)
    per_click, is_held = _numbers("per_click", holds), _numbers("only_tracks", holds) == 0
    kind = np.array(list(map(_TYPES.get, _each("type", claims))), np.int64)
    shown, clicked = counted.shown & is_held, counted.clicked & ~is_repeat
    money = _numbers("price", claims) * np.where(per_click, clicked, shown)
    owed, payers = np.column_stack([money, shown, clicked]), Payers(holds, catalog)
    billed = payers.take(owed, per_click, ledger)
    releases = counted.releases & is_held
    released = np.column_stack([_numbers("money", holds) * releases, releases])
    heard = np.column_stack([shown, *((kind == at) & is_held for at in _TYPES.values())])  # `Heard`
    charges = payers.charges(billed=billed, unbilled=owed - billed, released=released, heard=heard)
    for column, amounts in (
        (Results.REPORTED_IMPRESSIONS, counted.shown & ~is_held),
        (Results.REPEATED_CLICKS, is_repeat),
    ):
        if amounts.any():
            row = np.array([catalog.rows[campaign_account(each.campaign)] for each in holds])
            charges.add_results(row, _numbers("day", holds), column, amounts * 1)

    records = map(
        Charge,
        *(_each("decision", holds), _each("type", claims), _each("campaign", holds), payers.days),
        *(*billed.T.tolist(), _BILLING[np.where(is_held, per_click, -1)].tolist()),
        _each("time", holds),
        [f"{each.source}:{each.number}" for each in holds],
        *(_each(field, claims) for field in ("partition", "offset", "epoch")),
        *(_each("advertiser", holds), payers.advertiser_days, *(owed - billed).T.tolist()),
        *(_each("source", claims), _each("ad", holds), _each("product", holds)),
        [REPEATED_CLICK if each else None for each in is_repeat.tolist()],
    )
    return Bill(
        records=list(records), too_old=counted.too_old, charges=charges, changes=counted.changes
    )


def _pages_of(holds: Sequence[Hold]) -> tuple[list[str], Ints, Ints]:
    """The pages' names; and by hold, which of them it is on, and where."""
    sources, source = numbered(_each("source", holds))
    page, place = np.divmod(_numbers("number", holds), PAGE)
    pairs, which = np.unique(page * len(sources) + source, return_inverse=True)
    return (
        [f"{sources[at % len(sources)]}:{at // len(sources)}" for at in pairs.tolist()],
        which,
        place,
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
    viewers = unmasked(_each("viewer", holds), map(mask_name, holds), secret)
    rows = [catalog.rows[campaign_account(each.campaign)] for each in holds]
    shared = [catalog.rows.get(advertiser_account(each.advertiser or ""), NONE) for each in holds]
    return recounts_of(viewers, np.array(rows), np.array(shared), change[change != 0])


def _each(field: str, among: Sequence[Any]) -> list[Any]:
    return list(map(attrgetter(field), among))


def _numbers(field: str, among: Sequence[Any]) -> Ints:
    return np.fromiter(map(attrgetter(field), among), np.int64, len(among))
