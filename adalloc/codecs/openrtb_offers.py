"""An OpenRTB `imp`, and the ways in which it may be bought: the open auction, and each deal.

A campaign does not say how long its video or audio runs. So a floor that depends on the duration is
taken at its highest over the durations that the imp allows.
"""

import math
from collections.abc import Iterator
from decimal import Decimal
from typing import Any, NamedTuple, get_args

from msgspec import Struct

from adalloc.codecs.openrtb_parts import List, Text, domains, items, present, remembered
from adalloc.model.money import MAX_BID, MICROS, to_micros
from adalloc.model.terms import Media, Offer

_FIXED_PRICE = 3  # as a deal's `at`
_HIGHEST_CPM = 1000 * MAX_BID // MICROS


class Size(Struct, frozen=True, gc=False):
    w: int | None = None
    h: int | None = None


class _DurationFloor(Struct, frozen=True, gc=False):
    mindur: float | None = None
    maxdur: float | None = None
    bidfloor: float | None = None


class _Placement(Size, frozen=True):
    format: tuple[Size, ...] | None = None
    pos: int | None = None


class _Player(_Placement, frozen=True):
    minduration: float | None = None
    maxduration: float | None = None
    rqddurs: tuple[float, ...] | None = None
    poddur: float | None = None
    mincpmpersec: float | None = None
    durfloors: tuple[_DurationFloor, ...] | None = None


class _Deal(Struct, frozen=True, gc=False):
    id: str | int
    bidfloor: float | None = None
    bidfloorcur: str | None = None
    at: int | None = None
    wseat: List = None
    wadomain: List = None
    mincpmpersec: float | None = None
    durfloors: tuple[_DurationFloor, ...] | None = None


class _Marketplace(Struct, frozen=True, gc=False):
    private_auction: int | bool | None = None
    deals: tuple[_Deal, ...] | None = None


class _Quantity(Struct, frozen=True, gc=False):
    multiplier: float | None = None


class Imp(Struct, frozen=True, gc=False):
    id: str | int
    bidfloor: float | None = None
    bidfloorcur: str | None = None
    tagid: Text = None
    banner: _Placement | None = None
    video: _Player | None = None
    audio: _Player | None = None
    native: _Placement | None = None
    pmp: _Marketplace | None = None
    qty: _Quantity | None = None
    exp: int | None = None

    @property
    def shape(self) -> "Shape":
        return _shape(self.banner, self.video, self.audio, self.native)


class Shape(NamedTuple):
    """What may be shown in an imp."""

    placements: dict[Media, _Placement]
    media: tuple[Media, ...]
    attrs: dict[str, Any]


@remembered
def _shape(*each_media: _Placement | None) -> Shape:
    given = zip(get_args(Media), each_media, strict=True)
    placements = {name: each for name, each in given if each is not None}
    sizes = [size for each in placements.values() for size in (each, *(each.format or ()))]
    attrs = {
        "media": tuple(placements),
        "size": items(tuple(f"{size.w}x{size.h}" for size in sizes if size.w and size.h)),
        "position": next((each.pos for each in placements.values() if each.pos is not None), None),
    }
    return Shape(placements, tuple(placements), present(attrs))


def offers_of(imp: Imp, shape: Shape, currency: str) -> tuple[Offer, ...]:
    """Raises ValueError for a floor that is no price in this currency."""
    if imp.pmp is None and imp.video is None and imp.audio is None:
        return (Offer(_micros(_cpm(imp.bidfloor, imp, currency)), shape.media),)
    placements = shape.placements
    offers = [Offer(*each) for each in _floors(imp, imp, placements, currency)]
    if imp.pmp is None:
        return tuple(offers)
    on_deals: list[Offer] = []
    for deal in imp.pmp.deals or ():
        is_fixed = deal.at == _FIXED_PRICE and bool(deal.bidfloor)
        rules = str(deal.id), is_fixed, items(deal.wseat), domains(deal.wadomain)
        try:
            floors = _floors(imp, deal, placements, currency)
            on_deals += [Offer(floor, media, *rules) for floor, media in floors]
        except ValueError:
            if imp.pmp.private_auction:  # or else the deal is lost, and the open auction is left
                raise
    return tuple(on_deals if imp.pmp.private_auction else on_deals + offers)


def _floors(
    imp: Imp, seller: Imp | _Deal, placements: dict[Media, _Placement], currency: str
) -> Iterator[tuple[int, tuple[Media, ...]]]:
    """Each floor, with the media that have it. One whose floor has no bound cannot be sold."""
    least = _cpm(seller.bidfloor, seller, currency)
    if imp.video is None and imp.audio is None:
        yield _micros(least), tuple(placements)
        return
    by_floor: dict[float, list[Media]] = {}
    for media, placement in placements.items():
        floor = least
        if isinstance(placement, _Player):
            # A deal that states any floor replaces all of the imp's.
            if isinstance(seller, _Deal) and (least or seller.mincpmpersec or seller.durfloors):
                floor = max(least, _by_duration(placement, seller, seller, currency))
            else:
                floor = max(least, _by_duration(placement, placement, imp, currency))
        by_floor.setdefault(floor, []).append(media)
    for floor, sharing in by_floor.items():
        if floor <= _HIGHEST_CPM:
            yield _micros(floor), tuple(sharing)


def _by_duration(
    player: _Player, floors: _Player | _Deal, seller: Imp | _Deal, currency: str
) -> float:
    most = min(filter(None, (player.maxduration, player.poddur)), default=math.inf)
    spans = [(each, each) for each in player.rqddurs or ()] or [(player.minduration or 0, most)]
    per_second = _cpm(floors.mincpmpersec, seller, currency, "mincpmpersec")
    longest = max(end for _, end in spans)
    highest = per_second and (per_second * longest if longest > 0 else math.inf)
    for each in floors.durfloors or ():
        low, high = each.mindur or 0, each.maxdur or math.inf
        if any(not (end < low or high < start) for start, end in spans):
            highest = max(highest, _cpm(each.bidfloor, seller, currency))
    return highest


def _cpm(
    amount: float | None, seller: Imp | _Deal, currency: str, field: str = "bidfloor"
) -> float:
    if not amount:
        return 0  # nothing is the same in every currency
    if not 0 < amount <= _HIGHEST_CPM:
        raise ValueError(f"{field} {amount} is not a price")
    stated = (seller.bidfloorcur or "USD").upper()
    if stated != currency:
        why = "" if seller.bidfloorcur else " (OpenRTB's default for bidfloorcur)"
        raise ValueError(f"{field} is in {stated[:20]}{why}, but budgets are in {currency}")
    return amount


@remembered
def _micros(cpm: float) -> int:
    return to_micros(Decimal(str(cpm))) if cpm else 0
