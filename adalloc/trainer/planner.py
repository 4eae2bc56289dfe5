"""One round of training: forecast, solve, try on held-out traffic, and lay out the plan."""

from dataclasses import dataclass, replace

import numpy as np

from adalloc.allocators.adaptive import FRESH_FOR
from adalloc.allocators.base import Allocator
from adalloc.engine.candidates import Candidates
from adalloc.model.arrays import Floats
from adalloc.model.ledger import Ledger
from adalloc.model.outlook import Outlook
from adalloc.model.periods import DAY, MINUTE, SLOT
from adalloc.model.plan import Plan
from adalloc.trainer.curves import lay_out
from adalloc.trainer.drift import Drift, measure_drift
from adalloc.trainer.forecast import Forecast
from adalloc.trainer.history import History
from adalloc.trainer.outlook import look_ahead
from adalloc.trainer.pricing import Pricing
from adalloc.trainer.trial import is_worse, split
from adalloc.tune import T


@dataclass(frozen=True)
class Training:
    """A new plan, or why the old one stays."""

    plan: Plan | None
    verdict: str = "published"


def train(
    candidates: Candidates,
    allocator: Allocator,
    history: History,
    ledger: Ledger,
    now: int,
    previous: Plan | None,
) -> Training:
    campaigns = len(candidates.catalog.ids)
    forecast = Forecast(history, campaigns, now)
    outlook, supply = look_ahead(candidates, forecast, ledger, now)
    if not (outlook.weight.any() and campaigns):
        return Training(None, "no_traffic")
    drift = measure_drift(history, campaigns, now)
    caution = {"drift": drift.distance, "fallback": _fallback(drift, forecast, outlook)}

    solved_on, tried_on = split(replace(outlook, weight=outlook.weight * _hedge(outlook, forecast)))
    hedged = replace(outlook, weight=solved_on)
    pricing = Pricing(hedged)
    start = None if previous is None else _carried_over(previous, outlook)
    heats = (0.1, 0.02, T.heat) if start is None else (T.heat,)
    today = outlook.weight[outlook.traffic.time < outlook.midnight.max()]
    inertia = (
        T.inertia * max(0, 1 - len(today) / max(today.sum(), 1))
        if previous and _still_serves(previous, outlook, allocator)
        else 0
    )
    priced = pricing.solve(solved_on, heats, start, T.iters, inertia)
    if previous and start is not None and _still_serves(previous, outlook, allocator):
        if is_worse(pricing, priced, start, tried_on):
            return Training(replace(previous, **caution), "worse")

    plan = replace(lay_out(hedged, supply, pricing, priced, T.heat, previous), **caution)
    plan = replace(plan, allocator=allocator.name, tables=allocator.learn(outlook, plan))
    return Training(plan) if plan.is_finite() else Training(None, "not_finite")


def next_training(last: int, first_event: int) -> int:
    """At each slot's edge, and sooner in a stream's first minutes, while a little tells a lot."""
    return min((last // SLOT + 1) * SLOT, last + max(MINUTE, last - first_event))


def _still_serves(previous: Plan, outlook: Outlook, allocator: Allocator) -> bool:
    """Whether the old plan is fit to be kept."""
    return (
        0 <= outlook.now - previous.made_at < FRESH_FOR
        and previous.allocator == allocator.name
        and previous.campaigns_version == outlook.catalog.version
        and previous.resources == outlook.catalog.resource_names
    )


def _hedge(outlook: Outlook, forecast) -> Floats:
    """Plan for a little less traffic than forecast, the more so the further off it is."""
    ahead = np.minimum((outlook.traffic.time - outlook.now) / DAY, 1)
    left = (outlook.midnight.max() - outlook.now) / DAY
    first = outlook.now // SLOT
    cold = forecast.cold(range(first, first + 100))[outlook.traffic.time // SLOT - first]
    return np.where(
        cold, 1 - T.coldhedge * 2 * ahead, 1 - T.hedge * left**T.hpow - T.far * 2 * ahead
    )


def _fallback(drift: Drift, forecast: Forecast, outlook: Outlook) -> float:
    slots = range(outlook.now // SLOT, int(outlook.midnight.max()) // SLOT)
    unknown = forecast.cold(slots).mean() * (len(slots) / 96) ** T.cpow
    parted = np.clip((max(drift.mix, T.short * drift.shortfall) - T.d0) / (T.d1 - T.d0), 0, 1)
    return float(
        1 - (1 - parted) * (1 - T.cold * unknown) * (1 - T.base * (len(slots) / 96) ** T.bpow)
    )


def _carried_over(previous: Plan, outlook: Outlook) -> Floats:
    """The old plan's prices for today's resources and legs."""
    rows = previous.resource_rows(outlook.catalog)
    price = np.concatenate([previous.price, np.zeros((1, 2))])[rows]
    past_midnight = np.append(previous.midnight, 0)[rows] <= outlook.now
    return np.concatenate([np.where(past_midnight, price[:, 1], price[:, 0]), price[:, 1]])
