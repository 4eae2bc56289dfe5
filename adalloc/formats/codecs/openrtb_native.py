"""The assets that an imp's `native.request` asks for, as in OpenRTB Native 1.0 to 1.2."""

from typing import get_args

import msgspec
from msgspec import Struct

from adalloc.formats.codecs.base import NOT_VALID
from adalloc.formats.codecs.openrtb_parts import remembered
from adalloc.model.terms import Asset, AssetKind

MAX_ASSETS = 50


class _Part(Struct, gc=False):
    type: int | None = None
    len: int | None = None
    wmin: int | None = None
    hmin: int | None = None


class _Asset(Struct, gc=False):
    id: int | None = None
    required: int | bool | None = None
    title: _Part | None = None
    img: _Part | None = None
    video: _Part | None = None
    data: _Part | None = None


class _Request(Struct, gc=False):
    assets: list[_Asset] | None = None
    native: "_Request | None" = None  # version 1.0 wraps it


_decode = msgspec.json.Decoder(_Request | str | None, strict=False).decode


@remembered
def assets_of(request: bytes) -> tuple[Asset, ...]:
    """From JSON, or as the specification has it, JSON in a string. Empty if it cannot be read."""
    try:
        found = _decode(request)
        found = _decode(found) if isinstance(found, str) else found
    except NOT_VALID:
        return ()
    listed = (found.native or found).assets if isinstance(found, _Request) else None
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
