"""How `adaptive` treats each campaign under one plan, worked out once for all its bids."""

from typing import NamedTuple

import numpy as np

from adalloc.allocators.adaptive.pace import pacing_of
from adalloc.model.arrays import Array, Flags, Floats
from adalloc.model.catalog import Catalog
from adalloc.model.columns import ASAP, EVEN
from adalloc.model.counters import IMPRESSION_COUNTERS, IS_DAILY
from adalloc.model.money import NO_LIMIT
from adalloc.model.plan import Plan, positions

_TIE_BREAKING = 0.001  # the smoothing with no plan: enough for equal campaigns to take turns

_BY_CAMPAIGN = np.dtype(
    [("share_of_voice", np.float64)]
    + [(name, np.bool_) for name in ("asap", "yields", "is_contract", "may_skip_event")],
    align=True,
)


class CampaignTerms(NamedTuple):
    by_campaign: Array  # of _BY_CAMPAIGN
    need: Floats  # by campaign, for `tiers.displacement_cost`
    lowest_tier: int
    smoothing: float
    fallback: float


def treatment_of(catalog: Catalog, plan: Plan | None) -> CampaignTerms:
    campaigns = len(catalog.ids)
    own, need = np.zeros(campaigns, _BY_CAMPAIGN), np.zeros(campaigns)
    lowest_tier = int(catalog.priority.min()) if campaigns else 0
    own["share_of_voice"], own["is_contract"] = catalog.share_of_voice, catalog.penalty > 0
    own["asap"] = pacing_of(catalog)[:campaigns] == ASAP
    if plan is None:
        return CampaignTerms(own, need, lowest_tier, _TIE_BREAKING, fallback=1.0)

    counted = (catalog.limit[:campaigns, IMPRESSION_COUNTERS] != NO_LIMIT).any(axis=1)
    # Money that is paced freely and must go today gains nothing by waiting: a micro earns a micro.
    saving = _of_any_limit(catalog, plan, plan.reserve[:, 0] > 0, beyond_today=True)
    own["may_skip_event"] = (
        counted | saving | (catalog.pacing == EVEN) | (catalog.priority > lowest_tier)
    )
    if plan.flights is not None:
        finishes = _of_any_limit(catalog, plan, plan.flights.finishes)
        own["yields"] = own["asap"] & finishes & (catalog.share_of_voice == 0)
    if len(plan.need):
        need = np.append(plan.need, 0)[positions(catalog.accounts[:campaigns], plan.accounts)]
    return CampaignTerms(own, need, lowest_tier, plan.smoothing, plan.fallback)


def _of_any_limit(catalog: Catalog, plan: Plan, holds: Flags, beyond_today: bool = False) -> Flags:
    """By campaign: whether it holds for some resource of its own or of its advertiser."""
    account, counter = catalog.resources
    found = np.append(holds, False)[plan.resource_rows(catalog)]
    by_account = np.zeros(len(catalog.accounts) + 1, np.bool_)  # the last is for no advertiser
    by_account[account[found & ~(IS_DAILY[counter] & beyond_today)]] = True
    return np.asarray(by_account[: len(catalog.ids)] | by_account[catalog.advertiser])
