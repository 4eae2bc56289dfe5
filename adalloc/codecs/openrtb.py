"""OpenRTB 2.5 and 2.6 bid requests as events: one for each `imp`.

Only the fields that become part of an event are declared, so the rest cost nothing to skip and
cannot make a request invalid.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from operator import attrgetter
from typing import Any, Literal

import msgspec
from msgspec import Raw, Struct

from adalloc.codecs.base import (
    Codec,
    Invalid,
    RecordHeaders,
    RecordTime,
    decode_each,
    no_headers,
    no_time,
)
from adalloc.codecs.events import event_from
from adalloc.codecs.expansion import limit_copies
from adalloc.codecs.openrtb_consent import Regulations, allows_user
from adalloc.codecs.openrtb_native import assets_of
from adalloc.codecs.openrtb_offers import Imp, Shape, offers_of
from adalloc.codecs.openrtb_parts import (
    ABSENT,
    LONGEST_REMEMBERED,
    List,
    Loose,
    Text,
    domains,
    forget,
    items,
    present,
    remembered,
)
from adalloc.codecs.safe_json import are_all_safe, safe_json
from adalloc.model.arrivals import Arrivals
from adalloc.model.crawlers import is_crawler
from adalloc.model.creative import host_of
from adalloc.model.event import Event, is_placeholder_user
from adalloc.model.money import MICROS, per_impression
from adalloc.model.terms import MAX_SLOTS, Display, Terms

MAX_IMPS = 100  # each repeats the request's attributes, so a small record could grow very large

Scheme = Literal["http", "https"]

_CHANNELS = ("site", "app", "dooh")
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


class _Publisher(Struct, frozen=True, gc=False):
    id: Text = None


class _Content(Struct, frozen=True, gc=False):
    cat: List = None
    keywords: List = None
    kwarray: List = None


class _Property(_Content, frozen=True):
    """A site, an app, or a screen out of home."""

    id: Text = None
    domain: Text = None
    bundle: Text = None
    publisher: _Publisher | None = None
    content: _Content | None = None


class _Geo(Struct, frozen=True, gc=False):
    country: Text = None
    region: Text = None
    metro: Text = None
    city: Text = None


class _Device(Struct, frozen=True, gc=False):
    devicetype: int | None = None
    os: Text = None
    make: Text = None
    language: Text = None
    langb: Text = None
    ifa: Text = None
    lmt: Loose = None
    ua: Any = None
    geo: _Geo | None = None


class _User(Struct, frozen=True, gc=False):
    id: Text = None
    buyeruid: Text = None
    geo: _Geo | None = None
    consent: Any = None
    ext: Raw = ABSENT  # where OpenRTB 2.5 has `consent`


class _Extension(Struct, frozen=True, gc=False):
    ts: Any = None
    timestamp: Any = None


class _Request(Struct, frozen=True, gc=False):
    id: str | int
    imp: tuple[Imp, ...]
    site: _Property | None = None
    app: _Property | None = None
    dooh: _Property | None = None
    device: _Device | None = None
    user: _User | None = None
    regs: Regulations | list[Any] | str | float | bool | None = None
    ts: str | float | None = None
    ext: _Extension | list[Any] | str | float | bool | None = None
    test: int | bool | None = None
    cur: List = None
    badv: List = None
    bcat: List = None
    acat: List = None
    wseat: List = None
    bseat: List = None


_NO_DEVICE, _NO_USER, _NO_GEO, _NO_CONTENT = _Device(), _User(), _Geo(), _Content()
_floor_of = attrgetter("floor_cpm_micros")
_decode = msgspec.json.Decoder(_Request, strict=False).decode


class OpenRtbCodec(Codec):
    is_one_event_a_record = False

    def __init__(
        self, currency: str = "USD", holds: bool = False, bids_from: Scheme | None = None
    ) -> None:
        """With `holds` a win is only a bid: it holds money, whatever the campaign's billing.

        With `bids_from` adalloc writes the bid, which needs markup and has URLs of that scheme.
        """
        super().__init__(currency)
        self._holds, self._bids_from = holds, bids_from

    def parse(self, record: bytes) -> list[Event]:
        return self._parse_safe(safe_json(record))

    def decode(
        self,
        records: Sequence[Any],
        record_time: RecordTime = no_time,
        headers: RecordHeaders = no_headers,
    ) -> tuple[Arrivals, list[Invalid]]:
        parse = self._parse_safe if are_all_safe(records) else self.parse
        return decode_each(parse, records, record_time, headers)

    def _parse_safe(self, record: bytes) -> list[Event]:
        try:
            return self._events(_decode(record))
        finally:
            if len(record) > LONGEST_REMEMBERED:
                forget()

    def _events(self, request: _Request) -> list[Event]:
        """An imp whose floor cannot be read is declined. If all are, the request is not valid."""
        _check_ids(request)
        lists = request.badv, request.bcat, request.bseat, request.acat, request.wseat, request.cur
        common = _terms(*lists, self.currency, bool(request.test), self._holds)
        shared, stamp, user = _attributes(request), _time(request), _user(request)
        limit_copies(len(request.imp), "imps", shared, common)
        events, faults = [], []
        by_crawler = request.device is not None and is_crawler(request.device.ua)
        for imp in request.imp:
            shape, unsupported = imp.shape, common.unsupported
            try:
                offers = offers_of(imp, shape, self.currency)
            except ValueError as error:
                offers, unsupported = (), "bidfloor"
                faults.append(error)
            # The ledger counts whole impressions, one for each win.
            if imp.qty is not None and imp.qty.multiplier not in (None, 1):
                unsupported = "qty.multiplier"
            event = _event({"id": _event_id(request, imp), "ts": stamp, "user": user})
            event.attrs = attrs = shared | shape.attrs
            if imp.tagid not in (None, ""):
                attrs["placement"] = imp.tagid
            if imp.pmp and (deals := items(tuple(each.id for each in imp.pmp.deals or ()))):
                attrs["deal"] = deals
            event.floor = per_impression(min(map(_floor_of, offers), default=0)) / MICROS or None
            event.terms = msgspec.structs.replace(
                common,
                request=str(request.id),
                imp=str(imp.id),
                display=self._display(imp, shape),
                offers=offers,
                exp=imp.exp if imp.exp and 0 < imp.exp < 2**31 else None,
                unsupported=unsupported,
                crawler=by_crawler,
            )
            events.append(event)
        if len(faults) == len(events):
            raise faults[0]
        if len(events) > 1:
            _mark_pods(request.imp, events)
        return events

    def _display(self, imp: Imp, shape: Shape) -> Display | None:
        is_secure = imp.secure in (1, "1", "true")
        if self._bids_from is None:
            asks = shape.sizes or is_secure or shape.rules
            return Display(shape.sizes, is_secure, rules=shape.rules) if asks else None
        return Display(
            sizes=shape.sizes,
            secure=is_secure,
            rules=shape.rules,
            needs_markup=True,
            has_http_notices=is_secure and self._bids_from == "http",
            assets=assets_of(bytes(imp.native.request)) if imp.native else (),
        )


def _check_ids(request: _Request) -> None:
    if request.id == "":
        raise ValueError("the request's id is empty")
    if not 1 <= len(request.imp) <= MAX_IMPS:
        raise ValueError(f"the request has {len(request.imp)} imps; it needs 1 to {MAX_IMPS}")
    if len(request.imp) > 1:
        ((name, count),) = Counter(_event_id(request, imp) for imp in request.imp).most_common(1)
        if count > 1:
            raise ValueError(f"two imps have the id {name!r}")


def _mark_pods(imps: Sequence[Imp], events: list[Event]) -> None:
    """The imps of one ad break are its slots, so a campaign wins only one of them."""
    pods = defaultdict(list)
    for imp, event in zip(imps, events, strict=True):
        if (name := imp.pod) is not None:
            pods[name].append(event)
    for pod, members in enumerate(pods.values(), 1):
        slots = min(len(members), MAX_SLOTS)
        for at, event in enumerate(members):
            event.terms = event.terms and msgspec.structs.replace(
                event.terms, pod=pod, slots=slots, slot=at % slots + 1
            )


def _event(fields: dict[str, Any]) -> Event:
    try:
        return msgspec.convert(fields, Event)
    except msgspec.ValidationError:
        return event_from(fields)


@remembered
def _terms(
    badv: List,
    bcat: List,
    bseat: List,
    acat: List,
    wseat: List,
    cur: List,
    currency: str,
    test: bool,
    holds: bool,
) -> Terms:
    """Those that all the imps of a request share."""
    return Terms(
        request="",
        blocked_domains=domains(badv),
        blocked_categories=tuple(map(str.lower, items(bcat))),
        blocked_seats=items(bseat),
        categories=tuple(map(str.lower, items(acat))),
        seats=items(wseat),
        test=test,
        hold=holds,
        unsupported="cur" if items(cur) and currency not in map(str.upper, items(cur)) else None,
    )


def _event_id(request: _Request, imp: Imp) -> str:
    # Escaping keeps request "a:b" with imp "c" apart from request "a" with imp "b:c".
    return f"{request.id}:{str(imp.id).replace('%', '%25').replace(':', '%3A')}"


def _time(request: _Request) -> object:
    if request.ts is not None or not isinstance(request.ext, _Extension):
        return request.ts
    return request.ext.timestamp if request.ext.ts is None else request.ext.ts


def _user(request: _Request) -> Text:
    """The first id that is somebody's. Exchanges send 0 and -1 for a user whom they do not know."""
    user, device = request.user or _NO_USER, request.device or _NO_DEVICE
    regs, consent = request.regs if isinstance(request.regs, Regulations) else None, user.consent
    if regs and not consent and isinstance(extension := msgspec.json.decode(user.ext), dict):
        consent = extension.get("consent")
    if not allows_user(regs, device.lmt, consent):
        return None
    for name in (user.id, user.buyeruid, device.ifa):
        text = "" if name is None else str(name)
        if text.strip("0-") and text != "-1" and not is_placeholder_user(text):
            return name
    return None


def _attributes(request: _Request) -> dict[str, Any]:
    """Those that all its imps share."""
    device, user = request.device or _NO_DEVICE, request.user or _NO_USER
    geo = device.geo if device.geo and device.geo != _NO_GEO else user.geo or _NO_GEO
    return {
        **_property_attributes(request.site, request.app, request.dooh),
        **_device_attributes(
            device.devicetype, device.os, device.make, device.language or device.langb
        ),
        **_geo_attributes(geo),
    }


def _property_attributes(*places: _Property | None) -> dict[str, Any]:
    for channel, place in zip(_CHANNELS, places, strict=True):
        if place is not None:
            content = place.content or _NO_CONTENT
            publisher = place.publisher.id if place.publisher else None
            attrs = _identity(channel, place.id, place.domain, place.bundle, publisher).copy()
            if categories := items(place.cat, content.cat):
                attrs["category"] = categories
            if words := items(place.keywords, place.kwarray, content.keywords, content.kwarray):
                attrs["keyword"] = words
            return attrs
    return {}


@remembered
def _identity(
    channel: str, id: Text, domain: Text, bundle: Text, publisher: Text
) -> dict[str, Any]:
    """Some exchanges send a URL as the domain. A campaign may then target that or its host."""
    is_url = isinstance(domain, str) and "/" in domain
    domains = items((host_of(str(domain)), str(domain))) if is_url else domain
    return present(
        {
            "channel": channel,
            channel: id,
            "domain": domains,
            "bundle": bundle,
            "publisher": publisher,
        }
    )


@remembered
def _device_attributes(kind: int | None, os: Text, make: Text, language: Text) -> dict[str, Any]:
    device = _DEVICE_TYPES.get(kind or 0, kind or None)
    return present({"device": device, "os": os, "make": make, "language": language})


@remembered
def _geo_attributes(geo: _Geo) -> dict[str, Any]:
    return present(msgspec.structs.asdict(geo))
