"""An impression event, and the limits on what one may hold."""

import hashlib
import re
from datetime import datetime
from operator import attrgetter
from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import replace

from adalloc.model.money import MAX_BID, MICROS
from adalloc.model.terms import SlotNumber, Terms

MAX_RECORD_BYTES = 512 * 1024
MAX_NESTING = 200
MAX_BIDS = 10_000
MAX_PRODUCTS = 10_000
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
    clicked: tuple[str, ...] = ()  # the campaigns, ads or products that would be clicked
    after: Annotated[float, Meta(ge=0, le=1e9)] = 0  # seconds until the notices come
    campaign: str | None = None  # the one that won, if it is known only of that one
    slots_seen: Annotated[int, Meta(ge=0)] | None = None  # by default, all
    bought: dict[str, Amount] | None = None  # by product: what a click on its ad would lead to
    bought_after: Annotated[float, Meta(ge=0, le=1e9)] = 0  # seconds from the click


class Event(Struct, omit_defaults=True, forbid_unknown_fields=True, gc=False):
    """One chance to show an ad, as it is written in JSON. Amounts are in currency units."""

    id: Id
    ts: Annotated[datetime, Meta(tz=True)] | int | float | None = None  # 17 digits need an int
    bids: Annotated[dict[str, Amount], Meta(max_length=MAX_BIDS)] | None = None
    attrs: Attributes | None = None
    floor: Amount | None = None  # the least that this one impression may be sold for
    user: Id | None = None  # for frequency caps
    prediction: Id | None = None  # the campaign that upstream would choose
    ctr: Annotated[dict[str, Chance], Meta(max_length=MAX_BIDS)] | None = None  # of a click
    outcome: EventOutcome | None = None
    slots: SlotNumber | None = None  # a codec makes an event of each
    terms: Terms | None = None
    # Without `bids` or `attrs` an event is flat, and `NESTED_ONLY` are then its attributes.
    products: Annotated[tuple[Id, ...], Meta(max_length=MAX_PRODUCTS)] | None = None
    quality: Annotated[dict[str, Chance], Meta(max_length=MAX_PRODUCTS)] | None = None  # by product
    floor_cpc: Amount | None = None
    passback: Amount | None = None  # what outside demand offers for the impression
    consent: bool | None = None

    def __post_init__(self) -> None:
        """Every codec makes its events through this, so none can hand on a user without consent."""
        if self.attrs is None and self.bids is None and _nested_only(self) != _UNSET:
            raise ValueError(f"an event with any of {', '.join(NESTED_ONLY)} needs attrs or bids")
        if self.consent is False:
            self.user = None


NESTED_ONLY = "products", "quality", "floor_cpc", "passback", "consent"
_nested_only, _UNSET = attrgetter(*NESTED_ONLY), (None,) * len(NESTED_ONLY)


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


def texts_of(held: Scalar | tuple[Scalar, ...]) -> tuple[str, ...]:
    """An attribute's values, as targeting compares them."""
    if type(held) is str:
        return (held,)
    values = held if isinstance(held, tuple) else (held,)
    return tuple(attribute_text(each) for each in values if each is not None)
