"""OpenRTB 2.5 and 2.6 bid requests as events: one for each `imp`.

Only the fields that become part of an event are declared, so the rest cost nothing to skip and
cannot make a request invalid.
"""

from collections import Counter
from decimal import Decimal
from typing import Any

import msgspec
from msgspec import Struct

from adalloc.codecs.base import Codec
from adalloc.codecs.events import event_from, safe_json
from adalloc.model.event import Event
from adalloc.model.money import MICROS, per_impression, to_micros

MAX_IMPS = 100  # each repeats the request's attributes, so a small record could grow very large

_Text = str | int | None  # exchanges send numbers where the specification asks for strings
_List = list[str | int] | str | None

_DEVICE_TYPES = {
    1: "mobile",
    2: "desktop",
    3: "tv",
    4: "phone",
    5: "tablet",
    6: "connected_device",
    7: "set_top_box",
    8: "out_of_home",
}


class _Size(Struct):
    w: int | None = None
    h: int | None = None


class _Slot(_Size):
    format: list[_Size] | None = None
    pos: int | None = None


class _Deal(Struct):
    id: str | int
    bidfloor: float | None = None
    bidfloorcur: str | None = None


class _Marketplace(Struct):
    private_auction: int | bool | None = None
    deals: list[_Deal] | None = None


class _Imp(Struct):
    id: str | int
    bidfloor: float | None = None
    bidfloorcur: str | None = None
    tagid: _Text = None
    banner: _Slot | None = None
    video: _Slot | None = None
    audio: _Slot | None = None
    native: _Slot | None = None
    pmp: _Marketplace | None = None


class _Publisher(Struct):
    id: _Text = None


class _Content(Struct):
    cat: _List = None
    keywords: _List = None
    kwarray: _List = None


class _Property(_Content):
    """A site, an app, or a screen out of home."""

    id: _Text = None
    domain: _Text = None
    bundle: _Text = None
    publisher: _Publisher | None = None
    content: _Content | None = None


class _Geo(Struct):
    country: _Text = None
    region: _Text = None
    metro: _Text = None
    city: _Text = None


class _Device(Struct):
    devicetype: int | None = None
    os: _Text = None
    make: _Text = None
    language: _Text = None
    langb: _Text = None
    ifa: _Text = None
    geo: _Geo | None = None


class _User(Struct):
    id: _Text = None
    buyeruid: _Text = None
    geo: _Geo | None = None


class _Request(Struct):
    id: str | int
    imp: list[_Imp]
    site: _Property | None = None
    app: _Property | None = None
    dooh: _Property | None = None
    device: _Device | None = None
    user: _User | None = None
    ts: str | float | None = None
    ext: Any = None


_decode = msgspec.json.Decoder(_Request, strict=False).decode


class OpenRtbCodec(Codec):
    is_one_event_a_record = False

    def parse(self, record: bytes) -> list[Event]:
        return _events(_decode(safe_json(record)), self.currency)


def _events(request: _Request, currency: str) -> list[Event]:
    if request.id == "":
        raise ValueError("the request's id is empty")
    if not 1 <= len(request.imp) <= MAX_IMPS:
        raise ValueError(f"the request has {len(request.imp)} imps; it needs 1 to {MAX_IMPS}")
    ids = [_event_id(request, imp) for imp in request.imp]
    if len(set(ids)) < len(ids):
        raise ValueError(f"two imps have the id {Counter(ids).most_common(1)[0][0]!r}")
    shared = _property_attributes(request) | _device_attributes(request)
    fields = {"ts": _time(request), "user": _user(request)}
    return [
        event_from(
            fields
            | {
                "id": name,
                "attrs": _present(shared | _imp_attributes(imp)),
                "floor": _floor(imp, currency),
            }
        )
        for name, imp in zip(ids, request.imp, strict=True)
    ]


def _event_id(request: _Request, imp: _Imp) -> str:
    # Escaping keeps request "a:b" with imp "c" apart from request "a" with imp "b:c".
    return f"{request.id}:{str(imp.id).replace('%', '%25').replace(':', '%3A')}"


def _time(request: _Request) -> object:
    extension = request.ext if isinstance(request.ext, dict) else {}
    stamps = request.ts, extension.get("ts"), extension.get("timestamp")
    return next((stamp for stamp in stamps if stamp is not None), None)


def _user(request: _Request) -> _Text:
    user, device = request.user or _User(), request.device or _Device()
    # Every device that limits tracking sends the same advertising id, of all zeros.
    ifa = device.ifa if str(device.ifa).strip("0-") else None
    return user.id or user.buyeruid or ifa or None


def _floor(imp: _Imp, currency: str) -> float | None:
    """The least price for one impression. A private auction sells only through its deals."""
    floor = _cpm(imp, currency)
    if imp.pmp and imp.pmp.private_auction and imp.pmp.deals:
        floor = max(floor, min(_cpm(deal, currency) for deal in imp.pmp.deals))
    # Rounded as a campaign's CPM is, so that a campaign at exactly the floor meets it.
    return per_impression(to_micros(Decimal(str(floor)))) / MICROS or None


def _cpm(offer: _Imp | _Deal, currency: str) -> float:
    if not offer.bidfloor:
        return 0  # nothing is the same in every currency
    if not 0 < offer.bidfloor < float("inf"):
        raise ValueError(f"bidfloor {offer.bidfloor} is not a price")
    stated = (offer.bidfloorcur or "USD").upper()
    if stated != currency:
        why = "" if offer.bidfloorcur else " (OpenRTB's default for bidfloorcur)"
        raise ValueError(f"bidfloor is in {stated[:20]}{why}, but budgets are in {currency}")
    return offer.bidfloor


def _property_attributes(request: _Request) -> dict[str, object]:
    channels = {"site": request.site, "app": request.app, "dooh": request.dooh}
    for channel, place in channels.items():
        if place is not None:
            content = place.content or _Content()
            return {
                "channel": channel,
                channel: place.id,
                "domain": place.domain,
                "bundle": place.bundle,
                "publisher": place.publisher and place.publisher.id,
                "category": _items(place.cat, content.cat),
                "keyword": _items(place.keywords, place.kwarray, content.keywords, content.kwarray),
            }
    return {}


def _device_attributes(request: _Request) -> dict[str, object]:
    device = request.device or _Device()
    homes = device.geo, request.user and request.user.geo
    geo = next((each for each in homes if each and each != _Geo()), _Geo())
    return {
        "device": _DEVICE_TYPES.get(device.devicetype or 0, device.devicetype or None),
        "os": device.os,
        "make": device.make,
        "language": device.language or device.langb,
        **msgspec.structs.asdict(geo),
    }


def _imp_attributes(imp: _Imp) -> dict[str, object]:
    media = {"banner": imp.banner, "video": imp.video, "audio": imp.audio, "native": imp.native}
    slots = {name: slot for name, slot in media.items() if slot is not None}
    sizes = [size for slot in slots.values() for size in (slot, *(slot.format or ()))]
    return {
        "media": list(slots),
        "size": _items([f"{size.w}x{size.h}" for size in sizes if size.w and size.h]),
        "position": next((slot.pos for slot in slots.values() if slot.pos is not None), None),
        "placement": imp.tagid,
        "deal": _items([deal.id for deal in (imp.pmp and imp.pmp.deals) or ()]),
    }


def _items(*sources: _List) -> list[str]:
    """The distinct items of some lists, each of which may be a text with commas."""
    lists = (each.split(",") if isinstance(each, str) else each for each in sources if each)
    items = (str(item).strip() for each in lists for item in each)
    return [item for item in dict.fromkeys(items) if item]


def _present(attributes: dict[str, object]) -> dict[str, object]:
    return {name: value for name, value in attributes.items() if value not in (None, "", [])}
