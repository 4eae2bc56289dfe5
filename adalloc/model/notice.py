"""A notice says what became of a decision's ad, and a charge says what that billed."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from adalloc.model.progress import SourceName

CHARGE_FORMAT = 1

NoticeType = Literal["impression", "click", "cancel"]


class Notice(Struct, omit_defaults=True, gc=False):
    """One record of the notices topic."""

    type: NoticeType
    token: str
    # What an exchange cleared it at. It is billed if it is no more than the decision's price.
    price_micros: Annotated[int, Meta(ge=0)] | None = None


class Charge(Struct, tag_field="v", tag=CHARGE_FORMAT, omit_defaults=True, gc=False):
    """One record of the charges topic. It may be published twice, with the same bytes."""

    id: str  # the decision's
    type: NoticeType
    campaign: str
    day: str  # the decision's local date, which is the one that is billed
    billed_micros: int
    impressions: int
    clicks: int
    billing: str  # the campaign's: impression or click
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

    @property
    def source_name(self) -> SourceName:
        return self.source or notices_source(self.partition or 0)


def notices_source(partition: int) -> str:
    """The name of a partition of the notices topic, as a source."""
    return f"notices-{partition}"
