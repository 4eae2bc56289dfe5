"""OpenRTB 2.5 and 2.6 bid requests as events: one for each `imp`.

Only the fields that become part of an event are declared, so the rest cost nothing to skip and
cannot make a request invalid.
"""

from collections import Counter
from typing import Any

import msgspec
from msgspec import Struct

from adalloc.codecs.base import Codec
from adalloc.codecs.events import event_from, safe_json
from adalloc.codecs.openrtb_offers import Imp, List, Text, domains, items, offers_of
from adalloc.model.creative import host_of
from adalloc.model.event import Event
from adalloc.model.money import MICROS, per_impression
from adalloc.model.terms import Terms

MAX_IMPS = 100  # each repeats the request's attributes, so a small record could grow very large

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


class _Publisher(Struct):
    id: Text = None


class _Content(Struct):
    cat: List = None
    keywords: List = None
    kwarray: List = None


class _Property(_Content):
    """A site, an app, or a screen out of home."""

    id: Text = None
    domain: Text = None
    bundle: Text = None
    publisher: _Publisher | None = None
    content: _Content | None = None


class _Geo(Struct):
    country: Text = None
    region: Text = None
    metro: Text = None
    city: Text = None


class _Device(Struct):
    devicetype: int | None = None
    os: Text = None
    make: Text = None
    language: Text = None
    langb: Text = None
    ifa: Text = None
    geo: _Geo | None = None


class _User(Struct):
    id: Text = None
    buyeruid: Text = None
    geo: _Geo | None = None


class _Request(Struct):
    id: str | int
    imp: list[Imp]
    site: _Property | None = None
    app: _Property | None = None
    dooh: _Property | None = None
    device: _Device | None = None
    user: _User | None = None
    ts: str | float | None = None
    ext: Any = None
    test: int | bool | None = None
    cur: List = None
    badv: List = None
    bcat: List = None
    acat: List = None
    wseat: List = None
    bseat: List = None


_decode = msgspec.json.Decoder(_Request, strict=False).decode


class OpenRtbCodec(Codec):
    is_one_event_a_record = False

    def __init__(self, currency: str = "USD", holds: bool = False) -> None:
        """With `holds` a win is only a bid: it holds money, whatever the campaign's billing."""
        super().__init__(currency)
        self._holds = holds

    def parse(self, record: bytes) -> list[Event]:
        return _events(_decode(safe_json(record)), self.currency, self._holds)


def _events(request: _Request, currency: str, holds: bool) -> list[Event]:
    if request.id == "":
        raise ValueError("the request's id is empty")
    if not 1 <= len(request.imp) <= MAX_IMPS:
        raise ValueError(f"the request has {len(request.imp)} imps; it needs 1 to {MAX_IMPS}")
    ids = [_event_id(request, imp) for imp in request.imp]
    if len(set(ids)) < len(ids):
        raise ValueError(f"two imps have the id {Counter(ids).most_common(1)[0][0]!r}")
    shared = _property_attributes(request) | _device_attributes(request)
    fields = {"ts": _time(request), "user": _user(request)}
    common, events = _terms(request, currency, holds), []
    for name, imp in zip(ids, request.imp, strict=True):
        offers = offers_of(imp, currency)
        least = min([each.floor_cpm_micros for each in offers], default=0)
        attrs, floor = _present(shared | _imp_attributes(imp)), per_impression(least) / MICROS
        event = event_from(fields | {"id": name, "attrs": attrs, "floor": floor or None})
        # The ledger counts whole impressions, one for each win.
        is_several = imp.qty is not None and imp.qty.multiplier not in (None, 1)
        event.terms = msgspec.structs.replace(
            common,
            imp=str(imp.id),
            offers=offers,
            exp=imp.exp if imp.exp and 0 < imp.exp < 2**31 else None,
            unsupported="qty.multiplier" if is_several else common.unsupported,
        )
        events.append(event)
    return events


def _terms(request: _Request, currency: str, holds: bool) -> Terms:
    """Those that all its imps share."""
    currencies = items(request.cur)
    return Terms(
        request=str(request.id),
        blocked_domains=domains(request.badv),
        blocked_categories=tuple(map(str.lower, items(request.bcat))),
        blocked_seats=tuple(items(request.bseat)),
        categories=tuple(map(str.lower, items(request.acat))),
        seats=tuple(items(request.wseat)),
        test=bool(request.test),
        hold=holds,
        unsupported="cur" if currencies and currency not in map(str.upper, currencies) else None,
    )


def _event_id(request: _Request, imp: Imp) -> str:
    # Escaping keeps request "a:b" with imp "c" apart from request "a" with imp "b:c".
    return f"{request.id}:{str(imp.id).replace('%', '%25').replace(':', '%3A')}"


def _time(request: _Request) -> object:
    extension = request.ext if isinstance(request.ext, dict) else {}
    stamps = request.ts, extension.get("ts"), extension.get("timestamp")
    return next((stamp for stamp in stamps if stamp is not None), None)


def _user(request: _Request) -> Text:
    user, device = request.user or _User(), request.device or _Device()
    # Every device that limits tracking sends the same advertising id, of all zeros.
    ifa = device.ifa if str(device.ifa).strip("0-") else None
    return user.id or user.buyeruid or ifa or None


def _property_attributes(request: _Request) -> dict[str, object]:
    channels = {"site": request.site, "app": request.app, "dooh": request.dooh}
    for channel, place in channels.items():
        if place is not None:
            content = place.content or _Content()
            return {
                "channel": channel,
                channel: place.id,
                "domain": _domain(place.domain),
                "bundle": place.bundle,
                "publisher": place.publisher and place.publisher.id,
                "category": items(place.cat, content.cat),
                "keyword": items(place.keywords, place.kwarray, content.keywords, content.kwarray),
            }
    return {}


def _domain(sent: Text) -> object:
    """Some exchanges send a URL. A campaign may then target either that or its host."""
    if not isinstance(sent, str) or "/" not in sent:
        return sent
    return items([host_of(sent), sent])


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


def _imp_attributes(imp: Imp) -> dict[str, object]:
    slots = imp.placements()
    sizes = [size for slot in slots.values() for size in (slot, *(slot.format or ()))]
    return {
        "media": list(slots),
        "size": items([f"{size.w}x{size.h}" for size in sizes if size.w and size.h]),
        "position": next((slot.pos for slot in slots.values() if slot.pos is not None), None),
        "placement": imp.tagid,
        "deal": items([deal.id for deal in (imp.pmp and imp.pmp.deals) or ()]),
    }


def _present(attributes: dict[str, object]) -> dict[str, object]:
    return {name: value for name, value in attributes.items() if value not in (None, "", [])}
