"""An impression event, and the limits on what one may hold."""

import hashlib
import re
from datetime import datetime
from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import replace

from adalloc.model.money import MAX_BID, MICROS
from adalloc.model.terms import SlotNumber, Terms

MAX_RECORD_BYTES = 512 * 1024
MAX_NESTING = 200
MAX_BIDS = 10_000
MAX_ATTRIBUTES = 1_000
MAX_ID_LENGTH = 256

Id = Annotated[str, Meta(min_length=1, max_length=MAX_ID_LENGTH)]
Amount = Annotated[float, Meta(ge=0, le=MAX_BID / MICROS)]
Scalar = str | bool | int | float | None
Attributes = Annotated[dict[str, Scalar | tuple[Scalar, ...]], Meta(max_length=MAX_ATTRIBUTES)]
Chance = Annotated[float, Meta(ge=0, le=1)]

_ZEROED_ID = b"00000000-0000-0000-0000-000000000000"
_NO_USER_WORDS = frozenset(
    ("", "-", "null", "(null)", "nil", "none", "nan", "n/a", "undefined", "unknown", "anonymous")
).union(
    # A sender that hashes its ids hashes the missing ones too.
    hashlib.new(digest, missing, usedforsecurity=False).hexdigest()
    for digest in ("md5", "sha1", "sha256")
    for missing in (b"", _ZEROED_ID)
)
# A macro's name has no digits but those of words like these, so a GUID in braces is not a macro.
_MACRO_NAME = r"(?:md5|sha(?:1|256)|id[25]|[a-z_. :|-])+"
_ZEROS_OR_MACRO = re.compile(
    r"\{?0{8}[0-]*\}?"
    r"|\$[a-z_]+"
    rf"|(?:%(?:24|25|5b|7b)|[\[{{<%$#@]|__)++{_MACRO_NAME}(?:(?:%(?:25|5d|7d)|[\]}}>%$#@])++|__)"
)


class EventOutcome(Struct, omit_defaults=True, gc=False):
    """What became of the ad, in a log. Only replay reads it, to make the notices."""

    shown: bool = True
    clicked: tuple[str, ...] = ()  # the campaigns that would be clicked, had they won
    after: Annotated[float, Meta(ge=0, le=1e9)] = 0  # seconds until the notices come
    campaign: str | None = None  # the one that won, if it is known only of that one


class Event(Struct, omit_defaults=True, forbid_unknown_fields=True, gc=False):
    """One chance to show an ad, as it is written in JSON. Amounts are in currency units."""

    id: Id
    ts: Annotated[datetime, Meta(tz=True)] | int | float | None = None  # 17 digits need an int
    bids: Annotated[dict[str, Amount], Meta(max_length=MAX_BIDS)] | None = None
    attrs: Attributes | None = None
    floor: Amount | None = None  # the least that this one impression may be sold for
    user: Id | None = None  # for frequency caps
    prediction: Id | None = None  # the campaign that upstream would choose
    ctr: Annotated[dict[str, Chance], Meta(max_length=MAX_BIDS)] | None = None  # by campaign
    outcome: EventOutcome | None = None
    slots: SlotNumber | None = None  # a codec makes an event of each
    terms: Terms | None = None


def anonymous(event: Event) -> Event:
    return replace(event, user=None, outcome=None) if event.user or event.outcome else event


def is_placeholder_user(text: str) -> bool:
    """Whether an id is an unfilled macro, zeroed, or a word for "none".

    Many people send the same one, so they must not share one person's frequency cap. A lone "0"
    is a user, since logs number their users from there.
    """
    text = text.strip().lower()
    if text in _NO_USER_WORDS:
        return True
    if text[0].isalnum() and text[:8] != "00000000":  # nearly every id, so it is spared the pattern
        return False
    return len(text) <= MAX_ID_LENGTH and _ZEROS_OR_MACRO.fullmatch(text) is not None


def attribute_text(value: Scalar) -> str:
    """How a value compares with a campaign's targeting: 7, 7.0 and "7" are the same."""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)
