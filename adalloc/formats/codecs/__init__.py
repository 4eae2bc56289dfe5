"""From the bytes of records to events: one codec a format, found by its name."""

from importlib import import_module

from adalloc.errors import InputError
from adalloc.formats.codecs.base import Codec
from adalloc.formats.codecs.schemas import needing_extra
from adalloc.settings import Settings

# By the name that ADALLOC_INPUT_FORMAT gives. Each is imported on demand, with its libraries.
CODECS = {
    "events": "events.EventCodec",
    "openrtb": "openrtb.OpenRtbCodec",
}


def make_codec(name: str = "events", currency: str = "USD") -> Codec:
    if name not in CODECS:
        raise InputError(f"there is no input format {name!r}; choose from {', '.join(CODECS)}")
    module, _, class_name = CODECS[name].partition(".")
    kind: type[Codec] = getattr(import_module(f"{__name__}.{module}"), class_name)
    return kind(currency)


def codec_for(settings: Settings) -> Codec:
    """The codec for the impressions topic. Keep it: it remembers the schemas that it fetches."""
    codec = make_codec(settings.input_format, settings.currency)
    if not settings.schema_registry_url:
        if settings.schema_fields:
            raise InputError("ADALLOC_SCHEMA_FIELDS needs ADALLOC_SCHEMA_REGISTRY_URL")
        return codec
    with needing_extra("ADALLOC_SCHEMA_REGISTRY_URL"):
        from adalloc.formats.codecs.schemas.codec import RegistryCodec
    return RegistryCodec(codec, settings)
