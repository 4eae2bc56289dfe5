"""Bill notices: each at most once, in any order, and nothing past a limit."""

from collections.abc import Mapping, Sequence
from datetime import date
from operator import attrgetter
from typing import Any, NamedTuple, get_args

import numpy as np
from msgspec import Struct

from adalloc.billing.holds import FORGOTTEN, PAGE, Hold, HoldChanges, State, bits_of
from adalloc.billing.payers import Payers
from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Codes, Ints, numbered
from adalloc.model.catalog import Catalog
from adalloc.model.ledger import BILLING, SILENCE, TOTAL, Ledger, billing_table, day_table
from adalloc.model.notice import Charge, NoticeType

TOO_OLD = "the token is too old: see ADALLOC_NOTICE_HOURS"

_TYPES = {kind: at for at, kind in enumerate(get_args(NoticeType))}
_BITS = np.array([[bits_of(kind, False), bits_of(kind, True)] for kind in _TYPES], np.uint8)
_BILLING = np.array(["impression", "click"], object)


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


class Bill(NamedTuple):
    records: list[Charge]  # one for each claim that counts
    too_old: list[Claim]
    charges: Ledger
    changes: HoldChanges


def tables_for(claims: Sequence[Claim]) -> set[str]:
    """The ledger's tables that billing them reads."""
    holds = _each("hold", claims)
    ordinals = {*_each("day", holds), *_each("advertiser_day", holds)}
    days = [date.fromordinal(each) for each in ordinals if each]
    return {TOTAL, BILLING, SILENCE, *map(day_table, days), *map(billing_table, days)}


def pages_for(claims: Sequence[Claim]) -> list[str]:
    return _pages_of(_each("hold", claims))[0]


def bill(
    claims: Sequence[Claim], pages: Mapping[str, bytes | None], catalog: Catalog, ledger: Ledger
) -> Bill:
    """In their order. It changes neither the pages nor the ledger."""
    # 1. Which bits does each claim set that no notice has set before?
    holds = _each("hold", claims)
    names, page, place = _pages_of(holds)
    stored = b"".join(pages[name] or bytes([FORGOTTEN]) * PAGE for name in names)
    states = np.frombuffer(stored, np.uint8).reshape(-1, PAGE)
    per_click, marks = _numbers("per_click", holds), np.zeros_like(states)
    new = _BITS[np.array(list(map(_TYPES.get, _each("type", claims))), np.int64), per_click]
    too_old = [claims[at] for at in np.flatnonzero(states[page, place] == FORGOTTEN).tolist()]
    new &= ~states[page, place]
    _mark(page, place, new, marks)
    changes = HoldChanges(
        {n: bytearray(each) for n, each in zip(names, marks, strict=True) if each.any()}
    )
    if len(counted := np.flatnonzero(new)) < len(claims):
        claims, new, per_click = (
            [claims[at] for at in counted.tolist()],
            new[counted],
            per_click[counted],
        )
        holds = _each("hold", claims)

    # 2. What is owed for those, and how much of it is there room for?
    shown, clicked, releases = (
        new & int(bit) > 0 for bit in (State.SHOWN, State.CLICKED, State.RELEASED)
    )
    money = _numbers("price", claims) * np.where(per_click, clicked, shown)
    owed, payers = np.column_stack([money, shown, clicked]), Payers(holds, catalog)
    billed = payers.take(owed, per_click, ledger)
    released = np.column_stack([_numbers("money", holds) * releases, releases])
    charges = payers.charges(billed, owed - billed, released, ledger)

    # 3. A record of each.
    records = map(
        Charge,
        *(_each("decision", holds), _each("type", claims), _each("campaign", holds), payers.days),
        *(*billed.T.tolist(), _BILLING[per_click].tolist(), _each("time", holds)),
        [f"{each.source}:{each.number}" for each in holds],
        *(_each(field, claims) for field in ("partition", "offset", "epoch")),
        *(_each("advertiser", holds), payers.advertiser_days, *(owed - billed).T.tolist()),
        _each("source", claims),
    )
    return Bill(list(records), too_old, charges, changes)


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
def _mark(page: Ints, place: Ints, new: Codes, marks: Codes) -> None:
    """Leave in `new` only the bits that no claim before it has."""
    for at in range(len(new)):
        new[at] &= ~marks[page[at], place[at]]
        marks[page[at], place[at]] |= new[at]


def _each(field: str, among: Sequence[Any]) -> list[Any]:
    return list(map(attrgetter(field), among))


def _numbers(field: str, among: Sequence[Any]) -> Ints:
    return np.fromiter(map(attrgetter(field), among), np.int64, len(among))
