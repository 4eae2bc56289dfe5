"""An OpenRTB `imp`, and the ways in which it may be bought: the open auction, and each deal.

A floor that depends on the duration is taken at its highest over the durations that the imp allows.
"""

import math
import re
from collections.abc import Callable, Iterator
from decimal import Decimal
from typing import Annotated, Any, Literal, NamedTuple, get_args

from msgspec import Meta, Raw, Struct
from msgspec.structs import astuple, replace

from adalloc.formats.codecs.openrtb.parts import (
    YES,
    List,
    Loose,
    Text,
    assets_of,
    domains,
    items,
    present,
    remembered,
)
from adalloc.model.money import MAX_BID, MICROS, per_impression, to_micros
from adalloc.model.terms import Display, Media, Offer, Rule

Scheme = Literal["http", "https"]

MAX_DURATIONS = 64  # each is compared with each floor, for each deal

_POD_AND_PLACE = re.compile(r"(\d+)_\d+")  # an imp's id from Prebid Server's video route
_FIXED_PRICE = 3  # as a deal's `at`
_HIGHEST_CPM = 1000 * MAX_BID // MICROS


class Size(Struct, frozen=True, gc=False):
    w: int | None = None
    h: int | None = None


class _DurationFloor(Struct, frozen=True, gc=False):
    mindur: float | None = None
    maxdur: float | None = None
    bidfloor: float | None = None


_Durations = Annotated[tuple[float, ...], Meta(max_length=MAX_DURATIONS)]
_DurationFloors = Annotated[tuple[_DurationFloor, ...], Meta(max_length=MAX_DURATIONS)]


class _Placement(Size, frozen=True):
    format: tuple[Size, ...] | None = None
    pos: int | None = None
    mimes: List = None
    battr: List = None


class _Player(_Placement, frozen=True):
    minduration: float | None = None
    maxduration: float | None = None
    rqddurs: _Durations | None = None
    poddur: float | None = None
    mincpmpersec: float | None = None
    durfloors: _DurationFloors | None = None
    podid: Loose = None
    podseq: Loose = None
    slotinpod: Loose = None
    sequence: Loose = None  # OpenRTB 2.5's place in a pod


class _Native(_Placement, frozen=True):
    request: Raw = Raw(b"null")


class _Deal(Struct, frozen=True, gc=False):
    id: str | int
    bidfloor: float | None = None
    bidfloorcur: str | None = None
    at: int | None = None
    wseat: List = None
    wadomain: List = None
    mincpmpersec: float | None = None
    durfloors: _DurationFloors | None = None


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
    native: _Native | None = None
    pmp: _Marketplace | None = None
    qty: _Quantity | None = None
    exp: int | None = None
    secure: Loose = None

    @property
    def pod(self) -> str | None:
        """Its ad break. Imps that are marked as in a pod, but name none, are in the same."""
        if (player := self.video or self.audio) is None:
            return None
        if player.podid not in (None, ""):
            return str(player.podid)
        if numbered := _POD_AND_PLACE.fullmatch(str(self.id)):
            return numbered[1]
        return "" if player.sequence or player.slotinpod or player.podseq else None


class Shape(NamedTuple):
    """What may be shown in an imp."""

    placements: dict[Media, _Placement]
    media: tuple[Media, ...]
    attrs: dict[str, Any]
    display: Display | None


def shape_of(imp: Imp, bids_from: Scheme | None) -> Shape:
    """With `bids_from` adalloc writes the bid, which needs markup and has URLs of that scheme."""
    native = imp.native and _Placement(*astuple(imp.native)[:-1])  # Raw has no hash
    assets = bytes(imp.native.request) if imp.native and bids_from else None
    return _shape(bids_from, imp.secure, assets, imp.banner, imp.video, imp.audio, native)


@remembered
def _shape(
    bids_from: Scheme | None, secure: Loose, assets: bytes | None, *each_media: _Placement | None
) -> Shape:
    given = zip(get_args(Media), each_media, strict=True)
    placements = {name: each for name, each in given if each is not None}
    sizes = {
        name: tuple(f"{s.w}x{s.h}" for s in (each, *(each.format or ())) if s.w and s.h)
        for name, each in placements.items()
    }
    attrs = {
        "media": tuple(placements),
        "size": items(*sizes.values()),
        "position": next((each.pos for each in placements.values() if each.pos is not None), None),
    }
    by_medium = tuple(sizes.items()) if len(sizes) > 1 and attrs["size"] else ()
    rules = tuple(rule for each in placements.items() if (rule := _rule(*each)) != Rule(each[0]))
    display = Display(
        sizes=by_medium,
        secure=secure in YES,
        needs_markup=bids_from is not None,
        has_http_notices=secure in YES and bids_from == "http",
        assets=assets_of(assets) if assets else (),
        rules=rules,
    )
    asked = None if display == Display() else display
    return Shape(placements, tuple(placements), present(attrs), asked)


def _rule(medium: Media, placement: _Placement) -> Rule:
    blocked = tuple(
        int(each) for each in items(placement.battr) if re.fullmatch("[0-9]{1,9}", each)
    )
    rule = Rule(medium, tuple(map(str.lower, items(placement.mimes))), blocked)
    if not isinstance(placement, _Player):
        return rule
    return replace(
        rule,
        shortest=placement.minduration or 0,
        longest=min(filter(None, (placement.maxduration, placement.poddur)), default=None),
        durations=placement.rqddurs or (),
    )


class Offers(NamedTuple):
    each: tuple[Offer, ...]
    floor: float | None  # the lowest, as an event has it

    @classmethod
    def of(cls, *offers: Offer) -> "Offers":
        cpm_micros = min((each.floor_cpm_micros for each in offers), default=0)
        return cls(offers, per_impression(cpm_micros) / MICROS or None)


def offers_of(imp: Imp, shape: Shape, currency: str) -> Offers:
    """An offer whose floor is no price in this currency is lost. ValueError says that all were."""
    if imp.pmp is None and imp.video is None and imp.audio is None:
        return _open_auction(_cpm(imp.bidfloor, imp, currency), shape.media)
    sellers: list[Imp | _Deal] = [*((imp.pmp and imp.pmp.deals) or ())]
    if not (imp.pmp and imp.pmp.private_auction):
        sellers.append(imp)
    own_floors: dict[Media, float] = {}

    def own_floor(media: Media) -> float:
        """The imp's by duration. Every deal that states no floor asks for it."""
        if media not in own_floors:
            player = getattr(imp, media)
            own_floors[media] = _by_duration(player, player, imp, currency)
        return own_floors[media]

    offers: list[Offer] = []
    fault = None
    for seller in sellers:
        try:
            floors = _floors(seller, shape.placements, own_floor, currency)
            offers += [_offer(seller, *each) for each in floors]
        except ValueError as error:
            fault = error
    if fault and not offers:
        raise fault
    return Offers.of(*offers)


@remembered
def _open_auction(floor_cpm: float, media: tuple[Media, ...]) -> Offers:
    return Offers.of(Offer(_micros(floor_cpm), media))


def _offer(seller: Imp | _Deal, floor: int, media: tuple[Media, ...]) -> Offer:
    if isinstance(seller, Imp):
        return Offer(floor, media)
    return Offer(
        floor_cpm_micros=floor,
        media=media,
        deal=str(seller.id),
        is_fixed=seller.at == _FIXED_PRICE and bool(seller.bidfloor),
        seats=items(seller.wseat),
        domains=domains(seller.wadomain),
    )


def _floors(
    seller: Imp | _Deal,
    placements: dict[Media, _Placement],
    own_floor: Callable[[Media], float],
    currency: str,
) -> Iterator[tuple[int, tuple[Media, ...]]]:
    """Each floor, with the media that have it. One whose floor has no bound cannot be sold."""
    least = _cpm(seller.bidfloor, seller, currency)
    if "video" not in placements and "audio" not in placements:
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
                floor = max(least, own_floor(media))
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
