"""A bid request's fields, and what all its imps share: their time, user and attributes.

Only the fields that become part of an event are declared, so the rest cost nothing to skip and
cannot make a request invalid.
"""

from typing import Any

import msgspec
from msgspec import Raw, Struct

from adalloc.formats.codecs.openrtb_consent import Regulations, allows_user
from adalloc.formats.codecs.openrtb_offers import Imp
from adalloc.formats.codecs.openrtb_parts import (
    ABSENT,
    List,
    Loose,
    Text,
    items,
    present,
    remembered,
)
from adalloc.model.creative import host_of
from adalloc.model.event import is_placeholder_user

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


class BidRequest(Struct, frozen=True, gc=False):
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


def stamp_of(request: BidRequest) -> object:
    if request.ts is not None or not isinstance(request.ext, _Extension):
        return request.ts
    return request.ext.timestamp if request.ext.ts is None else request.ext.ts


def user_of(request: BidRequest) -> Text:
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


def attributes_of(request: BidRequest) -> dict[str, Any]:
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
