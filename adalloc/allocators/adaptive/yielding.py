"""Once an event's bids are scored, some give way to a campaign that needs the event more."""

import math

from adalloc.allocators.adaptive.treatment import CampaignTerms
from adalloc.allocators.award import DECLINED, BatchState, bids_of
from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Flags
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE


@compiled_in_place
def yield_to_lower_tiers(
    batch: Batch,
    state: BatchState,
    treatment: CampaignTerms,
    event: int,
    can_spare: Flags,
    trust: float,
) -> None:
    """A campaign with traffic to spare leaves an event that counts for more in a tier below.

    One that needs all it can get pays no price, and so never does. `trust` is the plan's weight.
    """
    priority, below = 0, math.nan
    for bid in bids_of(batch, event):
        if can_spare[bid] and state.score[bid] > DECLINED:
            campaign = batch.campaign[bid]
            if math.isnan(below) or state.priority[campaign] != priority:
                priority = state.priority[campaign]
                below = _best_below(batch, state, treatment, event, campaign)
            if _standing(batch, state, treatment, bid, 1.0) < trust * below:
                state.score[bid] = DECLINED


@compiled_in_place
def _best_below(
    batch: Batch, state: BatchState, treatment: CampaignTerms, event: int, upper: int
) -> float:
    """The most that outside demand or a bid under this campaign's priority counts for."""
    best, priority, base = 0.0, state.priority[upper], treatment.by_campaign[upper]["base"]
    if len(batch.passback) and batch.passback[event] and state.market.passback_priority < priority:
        importance, lift = treatment.outside
        best = max(importance, base) * (batch.passback[event] + lift)
    for bid in bids_of(batch, event):
        campaign = batch.campaign[bid]
        is_voice = treatment.by_campaign[campaign]["share_of_voice"] > 0  # its score is no money
        if state.priority[campaign] < priority and not is_voice:
            best = max(best, _standing(batch, state, treatment, bid, base))
    return best


@compiled_in_place
def _standing(
    batch: Batch, state: BatchState, treatment: CampaignTerms, bid: int, base: float
) -> float:
    campaign = batch.campaign[bid]
    lift = treatment.by_campaign[campaign]["lift"]
    return float(max(treatment.importance[campaign], base) * (state.score[bid] + lift))


@compiled_in_place
def yield_to_contracts(
    batch: Batch, state: BatchState, treatment: CampaignTerms, event: int
) -> None:
    """An `asap` campaign that will finish anyway gives way to a contract that wants the event.

    The flight plan has moved every contract that can wait, so one that still bids would miss.
    """
    for bid in bids_of(batch, event):
        if treatment.by_campaign[batch.campaign[bid]]["yields"] and state.score[bid] > DECLINED:
            tier, rival = state.priority[batch.campaign[bid]], NONE
            for other in bids_of(batch, event):
                campaign = batch.campaign[other]
                paced = (
                    state.priority[campaign] == tier and not treatment.by_campaign[campaign]["asap"]
                )
                if paced and state.score[other] > (
                    DECLINED if rival == NONE else state.score[rival]
                ):
                    rival = other
            if rival != NONE and treatment.by_campaign[batch.campaign[rival]]["is_contract"]:
                state.score[bid] = DECLINED
