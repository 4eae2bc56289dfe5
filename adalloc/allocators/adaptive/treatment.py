"""How `adaptive` treats each campaign under one plan, worked out once for all its bids."""

from typing import NamedTuple

import numpy as np

from adalloc.allocators.adaptive.pace import pacing_of
from adalloc.allocators.adaptive.tiers import (
    by_account,
    has_auction,
    is_upper,
    of_campaigns,
    standing_of,
    tier_at,
    tiers_of,
)
from adalloc.model.arrays import Array, Flags, Floats
from adalloc.model.catalog import Catalog
from adalloc.model.columns import ASAP, EVEN
from adalloc.model.counters import IMPRESSION_COUNTERS, IS_DAILY
from adalloc.model.money import NO_LIMIT
from adalloc.model.plan import Plan

_TIE_BREAKING = 0.001  # the smoothing with no plan: enough for equal campaigns to take turns

_BY_CAMPAIGN = np.dtype(
    [(name, np.float64) for name in ("share_of_voice", "lift", "base")]
    + [(name, np.bool_) for name in ("asap", "yields", "is_contract", "may_skip_event")]
    + [("minds_lower_tiers", np.bool_)],
    align=True,
)


class CampaignTerms(NamedTuple):
    by_campaign: Array  # of _BY_CAMPAIGN
    importance: Floats  # by account; this, the lifts and the bases are as in `tiers.Standing`
    outside: tuple[float, float]  # the importance and the lift of outside demand
    smoothing: float
    fallback: float


def treatment_of(catalog: Catalog, plan: Plan | None, passback_priority: int) -> CampaignTerms:
    campaigns = len(catalog.ids)
    own = np.zeros(campaigns, _BY_CAMPAIGN)
    own["share_of_voice"], own["is_contract"] = catalog.share_of_voice, catalog.penalty > 0
    own["asap"] = pacing_of(catalog)[:campaigns] == ASAP
    own["base"] = 1
    if plan is None:
        return CampaignTerms(own, np.ones(len(catalog.accounts)), (1.0, 0.0), _TIE_BREAKING, 1.0)

    counted = (catalog.limit[:campaigns, IMPRESSION_COUNTERS] != NO_LIMIT).any(axis=1)
    # Money that is paced freely and must go today gains nothing by waiting: a micro earns a micro.
    saving = _of_any_limit(catalog, plan, plan.reserve[:, 0] > 0, beyond_today=True)
    own["may_skip_event"] = counted | saving | (catalog.pacing == EVEN) | is_upper(catalog)
    if plan.flights is not None:
        finishes = _of_any_limit(catalog, plan, plan.flights.finishes)
        own["yields"] = own["asap"] & finishes & (catalog.share_of_voice == 0)

    importance, own["lift"], own["base"] = of_campaigns(plan.ranking, catalog)
    has_lower = tiers_of(catalog) > plan.ranking[:, 0].min(initial=np.inf)
    own["minds_lower_tiers"] = has_lower & ~has_auction(catalog)
    outside = standing_of(plan.ranking, tier_at(passback_priority))
    return CampaignTerms(
        by_campaign=own,
        importance=by_account(catalog, importance),
        outside=(float(outside.importance), float(outside.lift_micros)),
        smoothing=plan.smoothing,
        fallback=plan.fallback,
    )


def _of_any_limit(catalog: Catalog, plan: Plan, holds: Flags, beyond_today: bool = False) -> Flags:
    """By campaign: whether it holds for some resource of its own or of its advertiser."""
    account, counter = catalog.resources
    found = np.append(holds, False)[plan.resource_rows(catalog)]
    by_account = np.zeros(len(catalog.accounts) + 1, np.bool_)  # the last is for no advertiser
    by_account[account[found & ~(IS_DAILY[counter] & beyond_today)]] = True
    return np.asarray(by_account[: len(catalog.ids)] | by_account[catalog.advertiser])
