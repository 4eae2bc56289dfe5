"""Campaigns that have no price of their own, and what to tell their user."""

from collections.abc import Sequence

from adalloc.model.campaign import Campaign
from adalloc.text import listed


def has_price(campaign: Campaign) -> bool:
    prices = campaign.cpm_micros, campaign.cpc_micros
    return prices != (None, None) or bool(campaign.keyword_bids_micros)


def without_a_price(ids: Sequence[str]) -> str:
    who = f"campaign {listed(ids)} has" if len(ids) == 1 else f"campaigns {listed(ids)} have"
    return f"{who} no `cpm`, `cpc` or keyword bids, and so can win only through an event's `bids`"
