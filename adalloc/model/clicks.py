"""What a log's outcome says would have become of an ad."""

from typing import NamedTuple

from adalloc.model.event import EventOutcome
from adalloc.model.notice import NoticeType

# Most logs say only that the ad was clicked, and not whose it was.
ANY_CAMPAIGN = "*"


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
