"""What a campaign shows and where a click on it leads; and which media can show that creative."""

import json
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Annotated, Any, NamedTuple, get_args
from urllib.parse import urlsplit

import msgspec
from pydantic import AfterValidator, JsonValue

from adalloc.model.terms import Asset, AssetKind, Media
from adalloc.text import quoted

MAX_CREATIVE_BYTES = 256 * 1024
MAX_URL_LENGTH = 4096

_HOST = re.compile(r"(?:[a-z][a-z0-9+.-]*:(?=//))?(?://)?(?:[^/?#@]*@)?([^/?#:]*)")
_DOMAIN = re.compile(r"[\w-]{1,63}(?:\.[\w-]{1,63}){0,20}")


_VAST = re.compile(r"(<\?xml[^>]*>\s*)?(<!--.*?-->\s*)?<(VAST|DAAST)\b", re.DOTALL)
_MEDIA_FILE = re.compile(r"""<MediaFile\s[^<>]*?\btype=["'](video|audio|)""")
_MEDIA_TYPE = re.compile(r"""<MediaFile\s[^<>]*?\btype=["']([^"']{1,100})""")
_DURATION = re.compile(r"<Duration>\W*(?:CDATA\[\s*)?(\d\d?):(\d\d):(\d\d)")
_NATIVE = re.compile(r'\{.*"assets"', re.DOTALL)
_JSON_OR_URL = re.compile(r'\{\s*["}]|\[\s*["{\[\]\d]|(https?:)?//\S*\s*$|$')
_URL = re.compile(r"https?://\S+")
_HTTP = re.compile(r"http:\\?/\\?/", re.IGNORECASE)
# These hold URLs that only name something, and are never loaded.
_XML_NAMES = re.compile(
    r"""(xmlns(:[\w.-]{1,64})?|[sS]chemaLocation)\s*=\s*\\?["'][^"']*|<!(?i:DOCTYPE)[^<>]*"""
)
_TEXT_FIELD = {"title": "text", "data": "value"}


def host_of(text: str) -> str:
    """In small letters, from a domain or a URL."""
    found = _HOST.match(text.strip().lower())
    return found[1].rstrip(".") if found else ""


def _domain(text: str) -> str:
    if not _DOMAIN.fullmatch(host := host_of(text)):
        raise ValueError(f"{quoted(text)} is not one domain, like shoes.example")
    return host


def _web_address(url: str) -> str:
    """Browsers drop control codes and read a backslash as a slash, so none may be in it."""
    try:
        parts = urlsplit(url)
        is_web = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_web = False
    if not is_web:
        raise ValueError(f"{quoted(url)} is not an http or https URL")
    if not url.isprintable() or " " in url or "\\" in url:
        raise ValueError(f"{quoted(url)} has a space, a backslash or a control code: escape it")
    if len(url) > MAX_URL_LENGTH:
        raise ValueError(f"{quoted(url)} is longer than {MAX_URL_LENGTH:,} characters")
    return url


def _small_json(creative: JsonValue) -> JsonValue:
    if not isinstance(creative, str | dict | list) or creative == "":
        raise ValueError(f"{quoted(creative)} is not text, nor a JSON object or list")
    try:
        size = len(json.dumps(creative, ensure_ascii=False, allow_nan=False).encode())
    except ValueError:
        raise ValueError("the creative has a number or a character that JSON cannot hold") from None
    if size > MAX_CREATIVE_BYTES:
        raise ValueError(f"the creative has {size:,} bytes; the limit is {MAX_CREATIVE_BYTES:,}")
    return creative


Domain = Annotated[str, AfterValidator(_domain)]
LandingUrl = Annotated[str, AfterValidator(_web_address)]
Creative = Annotated[JsonValue, AfterValidator(_small_json)]


class OwnAsset(NamedTuple):
    """One of a native creative's assets, as far as a request can tell it from another."""

    id: int | None
    kind: AssetKind | None
    type: int | None = None
    length: int = 0  # of its text
    w: int | None = None
    h: int | None = None


class Markup(NamedTuple):
    text: str = ""
    media: tuple[Media, ...] = ()  # those that can show it
    meant_for: tuple[Media, ...] = get_args(Media)  # by its form, even if it cannot be shown
    is_secure: bool = True  # it has no http URL
    assets: tuple[OwnAsset, ...] = ()  # if it is native
    # If it is VAST that has its own media files.
    mimes: tuple[str, ...] = ()
    duration: float | None = None


class Outline(msgspec.Struct, frozen=True, array_like=True):
    """All that decides where a creative may be shown. A process that shows none has this in the
    creative's place, and so never loads or parses markup."""

    markup: Markup  # without its text
    is_text: bool
    has_image: bool


def outline_of(creative: JsonValue | Outline) -> Outline:
    if isinstance(creative, Outline):
        return creative
    markup = markup_of(creative)._replace(text="")
    return Outline(markup, is_text=isinstance(creative, str), has_image=bool(image_urls(creative)))


def markup_of(creative: JsonValue) -> Markup:
    if isinstance(creative, str):
        return _read(creative)
    if isinstance(creative, dict) and creative.keys() & {"native", "assets"}:
        return _read(msgspec.json.encode(creative).decode())._replace(meant_for=("native",))
    return Markup()


def image_urls(creative: JsonValue) -> list[str]:
    """Of a creative that is a URL, a table with a `url`, or a list of those."""
    parts = creative if isinstance(creative, list) else [creative]
    urls = (each.get("url") if isinstance(each, dict) else each for each in parts)
    return [each for each in urls if isinstance(each, str) and _URL.fullmatch(each)]


def native_response(markup: Markup, wanted: tuple[Asset, ...], link: str) -> str:
    """With the assets that the request asks for, under its ids. `link` is for one that has none."""
    response = msgspec.json.decode(markup.text)
    own, places = response["assets"], matched_assets(wanted, markup.assets)
    response["assets"] = [own[at] | {"id": name} for name, at in places]
    if not _table(response.get("link")).get("url"):
        response["link"] = _table(response.get("link")) | {"url": link}
    return msgspec.json.encode(response).decode()


@lru_cache(maxsize=1 << 14)
def matched_assets(
    wanted: tuple[Asset, ...], own: tuple[OwnAsset, ...]
) -> Sequence[tuple[int, int]]:
    """Each id of the request's, with the place of the creative's asset that fills it.

    Empty if a required asset stays unfilled. Every publisher numbers its assets differently, so
    they go by kind and type. Where a type is not stated, an equal id goes before the order.
    """
    pairs = sorted(
        (not ask.required, ask.type != has.type, ask.id != has.id, asked, at)
        for asked, ask in enumerate(wanted)
        for at, has in enumerate(own)
        if _can_fill(ask, has)
    )
    filled: dict[int, int] = {}
    for *_, asked, at in pairs:
        if at not in filled.values():
            filled.setdefault(asked, at)
    if any(ask.required and asked not in filled for asked, ask in enumerate(wanted)):
        return ()
    return [(wanted[asked].id, at) for asked, at in sorted(filled.items())]


def _can_fill(ask: Asset, has: OwnAsset) -> bool:
    return (
        ask.kind == has.kind
        and (ask.type == has.type or None in (ask.type, has.type))
        and has.length <= (ask.longest or has.length)
        and (has.w or ask.least_width) >= ask.least_width
        and (has.h or ask.least_height) >= ask.least_height
    )


@lru_cache(maxsize=1024)
def _read(text: str) -> Markup:
    start = text.lstrip("\ufeff").lstrip()
    is_secure = not (_HTTP.search(text) and _HTTP.search(_XML_NAMES.sub("", text)))
    if _VAST.match(start):
        players: tuple[Media, ...] = "video", "audio"
        files = set(_MEDIA_FILE.findall(text))  # a wrapper has none, and a stream's type is neither
        media = tuple(each for each in players if each in files or "" in files or not files)
        duration = None
        if stated := _DURATION.search(text):
            duration = 3600.0 * int(stated[1]) + 60 * int(stated[2]) + int(stated[3])
        return Markup(
            text, media, players, is_secure, (), tuple(_MEDIA_TYPE.findall(text)), duration
        )
    if _NATIVE.match(start):
        return _native(start)._replace(meant_for=("native",), is_secure=is_secure)
    if start.startswith("<"):
        return Markup(text, ("banner",), ("banner",), is_secure)
    return Markup() if _JSON_OR_URL.match(start) else Markup(text, ("banner",), is_secure=is_secure)


def _native(text: str) -> Markup:
    """Native 1.0 wrapped a response in {"native": ...}. Prebid.js drops one that is wrapped."""
    try:
        response = msgspec.json.decode(text)
    except (msgspec.DecodeError, RecursionError):
        return Markup()
    response = _table(response.get("native", response))
    if not isinstance(assets := response.get("assets"), list):
        return Markup()
    own = tuple(_own_asset(_table(each)) for each in assets)
    return Markup(msgspec.json.encode(response).decode(), ("native",), assets=own)


def _own_asset(asset: dict[str, Any]) -> OwnAsset:
    kind = next((each for each in get_args(AssetKind) if _table(asset.get(each))), None)
    part = _table(asset.get(kind or ""))
    return OwnAsset(
        id=_whole(asset.get("id")),
        kind=kind,
        type=_whole(part.get("type")),
        length=len(str(part.get(_TEXT_FIELD.get(kind or "", ""), ""))),
        w=_whole(part.get("w")),
        h=_whole(part.get("h")),
    )


def _table(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _whole(value: object) -> int | None:
    """A boolean becomes 0 or 1, since a stored `Outline` that held one could not be read back."""
    return int(value) if isinstance(value, int) else None
