"""What a request lays down for one of its impressions, beyond a floor. The codecs write these."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from adalloc.model.money import MAX_BID

MAX_SLOTS = 40

Media = Literal["banner", "video", "audio", "native"]
AssetKind = Literal["title", "img", "video", "data"]
SlotNumber = Annotated[int, Meta(ge=1, le=MAX_SLOTS)]


class Offer(Struct, omit_defaults=True, frozen=True, gc=False):
    """One way to buy an impression: in the open auction, or on a deal."""

    floor_cpm_micros: Annotated[int, Meta(ge=0, le=1000 * MAX_BID)] = 0
    media: tuple[Media, ...] = ()  # empty if the request names none
    deal: str | None = None
    is_fixed: bool = False  # the floor is the price
    # If not empty, only these may buy.
    seats: tuple[str, ...] = ()
    domains: tuple[str, ...] = ()


class Asset(Struct, omit_defaults=True, frozen=True, gc=False):
    """A part of a native ad that an imp asks for."""

    id: int
    kind: AssetKind
    required: bool = False
    type: int | None = None  # of an image or of data, such as 3 for the main image
    longest: int | None = None  # in characters
    least_width: int = 0
    least_height: int = 0


class Rule(Struct, omit_defaults=True, frozen=True, gc=False):
    """What an imp allows in one of its media. An empty list allows anything."""

    medium: Media
    mimes: tuple[str, ...] = ()
    blocked_attributes: tuple[int, ...] = ()
    # In seconds.
    shortest: float = 0
    longest: float | None = None
    durations: tuple[float, ...] = ()


class Display(Struct, omit_defaults=True, frozen=True, gc=False):
    """What an imp asks of the ad that is shown in it."""

    sizes: tuple[tuple[Media, tuple[str, ...]], ...] = ()  # by medium, if it has several media
    secure: bool = False
    # These are set only if adalloc answers with the bid itself.
    needs_markup: bool = False
    has_http_notices: bool = False
    assets: tuple[Asset, ...] = ()
    rules: tuple[Rule, ...] = ()


class Terms(Struct, omit_defaults=True, frozen=True, forbid_unknown_fields=True, gc=False):
    """Events that name the same request, come together and have one time are decided as one."""

    request: str
    # For one of a request's equal slots, or an imp of a pod.
    slot: SlotNumber | None = None
    slots: SlotNumber | None = None
    # For an imp of a bid request. Categories and domains are in small letters.
    imp: str | None = None
    pod: int = 0  # which of the request's pods it is in, from 1
    display: Display | None = None
    offers: tuple[Offer, ...] | None = None  # with None, the event's floor is all
    blocked_domains: tuple[str, ...] = ()
    blocked_categories: tuple[str, ...] = ()
    blocked_seats: tuple[str, ...] = ()
    categories: tuple[str, ...] = ()  # if not empty, only these are allowed
    seats: tuple[str, ...] = ()  # likewise
    exp: int | None = None  # seconds that may pass before the ad is shown
    test: bool = False
    hold: bool = False  # a win holds money, whatever the campaign's billing
    unsupported: str | None = None  # a field whose rule cannot be kept, so nothing is sold
    needs: Literal["product", "image"] | None = None  # of an ad, for a shop's listing or banner
    crawler: bool = False  # a robot that declares itself has asked, so nothing is sold
