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
from adalloc.tune import T

FOLDS = 10  # one is held out
TOLERANCE = 0.02  # a new plan may trail the old by this much on held-out traffic, which is noisy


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
    hedged = replace(outlook, weight=outlook.weight * _hedge(outlook))
    pricing = Pricing(hedged)

    held_out = (outlook.traffic.draw % FOLDS) == (now // SLOT) % FOLDS
    if min(held_out.sum(), (~held_out).sum()) < 100:
        held_out[:] = False
    start = None if previous is None else _carried_over(previous, outlook)
    heats = (0.1, 0.02, T.heat) if start is None else (T.heat,)
    priced = pricing.solve(_only(hedged, ~held_out), heats, start, T.iters)

    if previous and start is not None and held_out.any() and now - previous.made_at <= FRESH_FOR:
        trial = _only(hedged, held_out)
        new, old = (pricing.value(trial, price, T.heat) for price in (priced.price, start))
        if new < old * (1 - TOLERANCE):
            return Training(None, "worse")
    if held_out.any():
        priced = pricing.solve(hedged.weight, heats[-1:], priced.price, T.iters // 2)

    drift = measure_drift(history, campaigns, now)
    plan = lay_out(hedged, supply, pricing, priced, T.heat)
    plan = replace(plan, drift=drift.distance, fallback=_fallback(drift, forecast, outlook))
    plan = replace(plan, allocator=allocator.name, tables=allocator.learn(outlook, plan))
    return Training(plan) if plan.is_finite() else Training(None, "not_finite")


def next_training(last: int, first_event: int) -> int:
    """At each slot's edge, and sooner in a stream's first minutes, while a little tells a lot."""
    return min((last // SLOT + 1) * SLOT, last + max(MINUTE, last - first_event))


def _hedge(outlook: Outlook) -> Floats:
    """Plan for a little less traffic than forecast, the more so the further off it is."""
    ahead = np.minimum((outlook.traffic.time - outlook.now) / DAY, 1)
    left = (outlook.midnight.max() - outlook.now) / DAY
    if T.coldhedge:
        return 1 - T.hedge * 2 * ahead
    return np.full(len(ahead), 1 - T.hedge * left)


def _fallback(drift: Drift, forecast: Forecast, outlook: Outlook) -> float:
    slots = range(outlook.now // SLOT, int(outlook.midnight.max()) // SLOT)
    unknown = sum(map(forecast.is_cold, slots)) / len(slots)
    parted = np.clip((max(drift.mix, T.short * drift.shortfall) - T.d0) / (T.d1 - T.d0), 0, 1)
    return float(1 - (1 - parted) * (1 - T.cold * unknown) * (1 - T.base))


def _only(outlook: Outlook, chosen: np.ndarray) -> Floats:
    """Weights under which the chosen events stand for all."""
    weight = outlook.weight * chosen
    return np.asarray(weight * outlook.weight.sum() / max(weight.sum(), 1e-300))


def _carried_over(previous: Plan, outlook: Outlook) -> Floats:
    """The old plan's prices for today's resources and legs."""
    rows = previous.resource_rows(outlook.catalog)
    price = np.concatenate([previous.price, np.zeros((1, 2))])[rows]
    past_midnight = np.append(previous.midnight, 0)[rows] <= outlook.now
    return np.concatenate([np.where(past_midnight, price[:, 1], price[:, 0]), price[:, 1]])
