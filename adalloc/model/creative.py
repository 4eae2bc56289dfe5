"""What a campaign shows, whose it is, and where a click on it leads."""

import json
import re
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator, JsonValue

from adalloc.text import quoted

MAX_CREATIVE_BYTES = 256 * 1024
MAX_URL_LENGTH = 4096

_HOST = re.compile(r"(?:[a-z][a-z0-9+.-]*:(?=//))?(?://)?(?:[^/?#@]*@)?([^/?#:]*)")
_DOMAIN = re.compile(r"[\w-]{1,63}(?:\.[\w-]{1,63}){0,20}")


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
