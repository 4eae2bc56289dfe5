"""The small parts of a bid request. Most recur, so what is made of them is remembered."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar, cast, get_args

import msgspec
from msgspec import Struct

from adalloc.formats.codecs.base import NOT_VALID
from adalloc.model.creative import host_of
from adalloc.model.terms import Asset, AssetKind

Text = str | int | None  # exchanges send numbers where the specification asks for strings
Loose = str | int | float | bool | None  # for a field that must not make a request invalid
List = tuple[str | int, ...] | str | None
Function = TypeVar("Function", bound=Callable[..., Any])

YES: tuple[Loose, ...] = 1, "1", "true"
MAX_ASSETS = 50
LONGEST_REMEMBERED_BYTES = 8192  # of a request, which with the next bounds the memory
_MOST_REMEMBERED = 2048
_caches: list[Any] = []


def remembered(function: Function) -> Function:
    """For one whose result nobody changes."""
    _caches.append(lru_cache(_MOST_REMEMBERED)(function))
    return cast(Function, _caches[-1])


def forget() -> None:
    for each in _caches:
        each.cache_clear()


@remembered
def items(*sources: List) -> tuple[str, ...]:
    """The distinct items of some lists, each of which may be a text with commas."""
    lists = (each.split(",") if isinstance(each, str) else each for each in sources if each)
    found = (str(item).strip() for each in lists for item in each)
    return tuple(item for item in dict.fromkeys(found) if item)


def domains(source: List) -> tuple[str, ...]:
    return tuple(host_of(each).removeprefix("www.") for each in items(source))


def present(attributes: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in attributes.items() if value or value == 0}


class _AssetPart(Struct, gc=False):
    type: int | None = None
    len: int | None = None
    wmin: int | None = None
    hmin: int | None = None


class _Asset(Struct, gc=False):
    id: int | None = None
    required: int | bool | None = None
    title: _AssetPart | None = None
    img: _AssetPart | None = None
    video: _AssetPart | None = None
    data: _AssetPart | None = None


class _NativeRequest(Struct, gc=False):
    assets: list[_Asset] | None = None
    native: "_NativeRequest | None" = None  # version 1.0 wraps it


_decode_native = msgspec.json.Decoder(_NativeRequest | str | None, strict=False).decode


@remembered
def assets_of(request: bytes) -> tuple[Asset, ...]:
    """What an imp's `native.request` asks for, as in OpenRTB Native 1.0 to 1.2.

    That is JSON, or as the specification has it, JSON in a string. If it cannot be read, there are
    no assets.
    """
    try:
        found = _decode_native(request)
        found = _decode_native(found) if isinstance(found, str) else found
    except NOT_VALID:
        return ()
    listed = (found.native or found).assets if isinstance(found, _NativeRequest) else None
    return tuple(
        Asset(
            id=place if asset.id is None else asset.id,
            kind=kind,
            required=bool(asset.required),
            type=part.type,
            longest=part.len,
            least_width=part.wmin or 0,
            least_height=part.hmin or 0,
        )
        for place, asset in enumerate((listed or [])[:MAX_ASSETS])
        for kind in get_args(AssetKind)
        if (part := getattr(asset, kind)) is not None
    )
