"""Notices and purchases say what became of an ad, as a log's outcome does. Charges and sales say
what that came to."""

from typing import Annotated, Any, Literal, NamedTuple

from msgspec import Meta, Struct

from adalloc.model.event import Amount, EventOutcome, Id
from adalloc.model.progress import SourceName

CHARGE_FORMAT = 1

NoticeType = Literal["impression", "click", "cancel"]

MAX_ITEMS = 1000


# Most logs say only that the ad was clicked, and not whose it was.
ANY_CAMPAIGN = "*"


class Notice(Struct, omit_defaults=True, gc=False):
    """One record of the notices topic."""

    type: NoticeType
    token: str
    # What an exchange cleared it at. It is billed if it is no more than the decision's price.
    price_micros: Annotated[int, Meta(ge=0)] | None = None
    # For crediting sales and telling repeated clicks. By default, the decision's.
    # These never make a notice invalid: one that cannot be read is left out.
    ts: Any = None
    user: Any = None
    user_agent: Any = None  # of whoever saw or clicked the ad


class Item(Struct, gc=False):
    product: Id | int
    price: Amount  # of one
    quantity: Annotated[int, Meta(ge=1, le=1_000_000)] = 1
    seller: Id | int | None = None
    advertiser: Id | int | None = None  # another name for that


class Purchase(Struct, gc=False):
    """The other kind of record on the notices topic."""

    id: Id | int
    items: Annotated[list[Item], Meta(min_length=1, max_length=MAX_ITEMS)]
    ts: str | float | None = None  # by default, when it arrives
    user: str | int | None = None  # without one, nothing can be credited
    type: Literal["purchase"] = "purchase"
    consent: bool | None = None


class Charge(Struct, tag_field="v", tag=CHARGE_FORMAT, omit_defaults=True, gc=False):
    """One record of the charges topic. It may be published twice, with the same bytes."""

    id: str  # the decision's
    type: NoticeType
    campaign: str
    day: str  # the decision's local date, which is the one that is billed
    billed_micros: int
    impressions: int
    clicks: int
    billing: str  # impression or click; or decision, for a notice that only counts
    ts: int  # the decision's time
    hold: str  # with `type`, it is unique
    # Where the notice was in its topic.
    partition: int | None
    offset: int
    epoch: int = 0
    advertiser: str | None = None
    advertiser_day: str | None = None
    # What it delivered past a limit.
    unbilled_micros: int = 0
    unbilled_impressions: int = 0
    unbilled_clicks: int = 0
    source: str | None = None  # in place of `partition`, if the notice came over HTTP
    ad: str | None = None
    product: str | None = None
    filtered: str | None = None  # why a click was not counted

    @property
    def source_name(self) -> SourceName:
        return self.source or notices_source(self.partition or 0)


class Sale(Struct, tag_field="v", tag=CHARGE_FORMAT, omit_defaults=True, gc=False):
    """The other kind of record on the charges topic: what a purchase credits to one click."""

    id: str  # unique, though the record may be published twice
    type: Literal["sale"]
    purchase: str
    decision: str
    campaign: str
    day: str  # the click's local date
    ts: int  # the click's
    slot: int
    sales_micros: int  # negative, as `orders` is, where a later click has taken the credit
    orders: int  # 1 for a purchase's first sale of that campaign's
    billed_micros: int  # always 0, for a reader that adds up every record
    advertiser: str | None = None
    ad: str | None = None
    product: str | None = None  # that was clicked
    halo: bool = False  # other products of the same seller were bought
    partition: int | None = None  # of the notice or purchase that gave rise to it


def notices_source(partition: int) -> str:
    """The name of a partition of the notices topic, as a source."""
    return f"notices-{partition}"


class Shown(NamedTuple):
    """An ad in a slot."""

    campaign: str
    ad: str | None = None
    product: str | None = None
    slot: int = 0


def notice_in(outcome: EventOutcome, shown: Shown) -> NoticeType | None:
    """The notice that would be sent, however late. A click stands for its impression too."""
    if outcome.slots_seen is not None and max(shown.slot, 1) > outcome.slots_seen:
        return None
    for name in outcome.clicked:
        if name in (shown.campaign, shown.ad, shown.product, ANY_CAMPAIGN):
            return "click"
    return "impression" if outcome.shown else None


def bought_in(outcome: EventOutcome, product: str | None) -> float:
    """What is spent on a product after a click on its ad."""
    return (outcome.bought or {}).get(product or "", 0.0)
