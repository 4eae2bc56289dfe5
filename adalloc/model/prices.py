"""A campaign's own price, and what to tell the user of campaigns that have none."""

from collections.abc import Sequence

from adalloc.model.campaign import Campaign
from adalloc.model.money import MICROS, per_impression
from adalloc.text import listed

_HIGHEST_TARGET_BID = 10_000 * MICROS


def has_price(campaign: Campaign) -> bool:
    return own_price(campaign) is not None or bool(
        campaign.keyword_bids_micros or campaign.has_ad_bids
    )


def own_price(campaign: Campaign) -> int | None:
    """For one impression or click. With a target return, it is the most that a bid may be."""
    if campaign.cpm_micros is not None:
        return per_impression(campaign.cpm_micros)
    if campaign.cpd_micros is not None:
        return 0
    if campaign.cpc_micros is None and campaign.target_roas is not None:
        return _HIGHEST_TARGET_BID
    return campaign.cpc_micros


def without_a_price(ids: Sequence[str]) -> str:
    who = f"campaign {listed(ids)} has" if len(ids) == 1 else f"campaigns {listed(ids)} have"
    return f"{who} no `cpm`, `cpc` or keyword bids, and so can win only through an event's `bids`"
