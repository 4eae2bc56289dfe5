"""A bid request's fields, and what all its imps share: their time, user and attributes.

Only the fields that become part of an event are declared, so the rest cost nothing to skip and
cannot make a request invalid.
"""

from base64 import b64decode
from collections.abc import Iterable
from typing import Any

import msgspec
from msgspec import Struct
from msgspec.structs import asdict

from adalloc.formats.codecs.openrtb.imp import Imp
from adalloc.formats.codecs.openrtb.parts import (
    YES,
    List,
    Loose,
    Text,
    items,
    present,
    remembered,
)
from adalloc.model.creative import host_of
from adalloc.model.event import is_placeholder_user

_Unread = list[Any] | str | float | bool | None  # where an object is expected, but need not be one

# In the core of a consent string of IAB Europe's framework, version 2.
_CONSENT_VERSION, _FIRST_PURPOSE_BIT = "C", 152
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


class _UserExtension(Struct, frozen=True, gc=False):
    consent: Any = None


class _User(Struct, frozen=True, gc=False):
    id: Text = None
    buyeruid: Text = None
    geo: _Geo | None = None
    consent: Any = None
    ext: _UserExtension | _Unread = None  # where OpenRTB 2.5 has `consent`


class _RegulationsExtension(Struct, frozen=True, gc=False):
    gdpr: Any = None


class _Regulations(Struct, frozen=True, gc=False):
    coppa: Loose = None
    gdpr: Loose = None
    ext: _RegulationsExtension | _Unread = None  # where OpenRTB 2.5 has `gdpr`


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
    regs: _Regulations | _Unread = None
    ts: str | float | None = None
    ext: _Extension | _Unread = None
    test: int | bool | None = None
    cur: List = None
    badv: List = None
    bcat: List = None
    acat: List = None
    wseat: List = None
    bseat: List = None


_NO_DEVICE, _NO_USER, _NO_GEO, _NO_PROPERTY = _Device(), _User(), _Geo(), _Property()
_NO_REGULATIONS = _Regulations()

decode_request = msgspec.json.Decoder(BidRequest, strict=False).decode


def stamp_of(request: BidRequest) -> object:
    if request.ts is not None or not isinstance(request.ext, _Extension):
        return request.ts
    return request.ext.timestamp if request.ext.ts is None else request.ext.ts


def user_of(request: BidRequest) -> Text:
    ids, consent = identity_of(request)
    return somebody_among(ids) if consent is None or allows_storage(consent) else None


def identity_of(request: BidRequest) -> tuple[list[Text], object]:
    """Returns the user's ids, unless tracking is forbidden; and their consent, if it is needed."""
    user, device = request.user or _NO_USER, request.device or _NO_DEVICE
    regs = request.regs if type(request.regs) is _Regulations else _NO_REGULATIONS
    if device.lmt in YES or regs.coppa in YES:
        return [], None
    ids: list[Text] = [each for each in (user.id, user.buyeruid, device.ifa) if each]
    gdpr = regs.gdpr
    if gdpr is None and type(regs.ext) is _RegulationsExtension:
        gdpr = regs.ext.gdpr
    if gdpr not in YES:
        return ids, None
    return ids, user.consent or (type(user.ext) is _UserExtension and user.ext.consent) or ""


def somebody_among(ids: Iterable[Text]) -> Text:
    """Returns the first id that is somebody's. Exchanges send 0 and -1 for an unknown user."""
    for name in ids:
        if (text := str(name)).strip("0-") and text != "-1" and not is_placeholder_user(text):
            return name
    return None


def allows_storage(consent: object) -> bool:
    """Whether a consent string grants purpose 1: to store or read information on a device."""
    if type(consent) is not str or consent[:1] != _CONSENT_VERSION:
        return False
    try:
        return bool(b64decode(consent[:28], b"-_", validate=True)[_FIRST_PURPOSE_BIT // 8] & 0x80)
    except (ValueError, IndexError):
        return False


def attributes_of(request: BidRequest) -> dict[str, Any]:
    """Returns the attributes that all its imps share."""
    device, geo = request.device or _NO_DEVICE, (request.user or _NO_USER).geo or _NO_GEO
    if device.geo and device.geo != _NO_GEO:
        geo = device.geo
    place = request.site or request.app or request.dooh or _NO_PROPERTY
    channel = "site" if request.site else "app" if request.app else "dooh" if request.dooh else ""
    attrs = _of_device(device.devicetype, device.os, device.make, device.language or device.langb)
    publisher = place.publisher.id if place.publisher else None
    attrs = _of_property(channel, place.id, place.domain, place.bundle, publisher) | attrs
    attrs |= _of_geo(geo)
    content = place.content or _NO_PROPERTY
    if (place.cat or content.cat) and (categories := items(place.cat, content.cat)):
        attrs["category"] = categories
    keywords = place.keywords, place.kwarray, content.keywords, content.kwarray
    if any(keywords) and (words := items(*keywords)):
        attrs["keyword"] = words
    return attrs


@remembered
def _of_property(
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
def _of_device(kind: int | None, os: Text, make: Text, language: Text) -> dict[str, Any]:
    device = _DEVICE_TYPES.get(kind or 0, kind or None)
    return present({"device": device, "os": os, "make": make, "language": language})


@remembered
def _of_geo(geo: _Geo) -> dict[str, Any]:
    return present(asdict(geo))
