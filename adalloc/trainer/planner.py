"""One round of training: forecast, solve, try on held-out traffic, and lay out the plan."""

from dataclasses import dataclass, replace

import numpy as np

from adalloc.allocators.adaptive import FRESH_FOR
from adalloc.allocators.base import Allocator
from adalloc.allocators.steering import evenly_paced
from adalloc.engine.candidates import Candidates
from adalloc.model.arrays import Floats
from adalloc.model.catalog import DAILY_MONEY, TOTAL_MONEY
from adalloc.model.ledger import Ledger
from adalloc.model.outlook import Outlook
from adalloc.model.periods import MINUTE, SLOT, SLOTS_A_DAY
from adalloc.model.plan import Plan
from adalloc.trainer.curves import lay_out
from adalloc.trainer.drift import Drift, measure_drift
from adalloc.trainer.forecast import Forecast
from adalloc.trainer.history import History
from adalloc.trainer.outlook import look_ahead
from adalloc.trainer.pricing import Pricing
from adalloc.trainer.trial import is_worse, split

_HEATS = (0.1, 0.02, 0.004)  # a warm start needs only the last
_STEPS = 10  # of the solver at each heat; the next round carries on from where it stops
_INERTIA = 0.7  # the old prices' share in the new, which averages out the error of each sample

# The weight on Weighted-Balance with a whole day ahead, which insures against a slump, and what a
# day without history adds.
_DOUBT, _COLD_DOUBT = 0.05, 0.3
_TOLERATED_DRIFT, _HOPELESS_DRIFT = 0.15, 0.5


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
    fallback = _fallback(drift, forecast, outlook)

    solved_on, tried_on = split(outlook)
    pricing = Pricing(outlook)
    start = None if previous is None else _carried_over(previous, outlook)
    rival = previous if previous and _still_serves(previous, outlook, allocator) else None
    heats = _HEATS if start is None else _HEATS[-1:]
    priced = pricing.solve(solved_on, heats, start, _STEPS, _inertia(outlook) if rival else 0.0)
    if rival and start is not None and is_worse(pricing, priced, start, tried_on):
        return Training(replace(rival, drift=drift.distance, fallback=fallback), "worse")

    plan = lay_out(replace(outlook, weight=solved_on), supply, pricing, priced, heats[-1], previous)
    plan = replace(plan, drift=drift.distance, fallback=fallback)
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


def _inertia(outlook: Outlook) -> float:
    """None where the sample is all of the traffic, since the next would then be the same."""
    today = outlook.weight[outlook.traffic.time < outlook.midnight.max()]
    return _INERTIA * max(0.0, 1 - len(today) / max(float(today.sum()), 1))


def _fallback(drift: Drift, forecast: Forecast, outlook: Outlook) -> float:
    slots = range(outlook.now // SLOT, int(outlook.midnight.max()) // SLOT)
    parted = np.interp(drift.mix, [_TOLERATED_DRIFT, _HOPELESS_DRIFT], [0, 1])
    unknown = _COLD_DOUBT * forecast.cold(slots).mean()
    # Weighted-Balance is made for money that may be spent at any time: there it insures cheaply.
    account, counter = outlook.catalog.resources
    suited = ~evenly_paced(outlook.catalog)[account] & np.isin(counter, (DAILY_MONEY, TOTAL_MONEY))
    distant = _DOUBT * (1 + suited.sum() / max(len(suited), 1)) * len(slots) / SLOTS_A_DAY
    return float(1 - (1 - parted) * (1 - unknown) * (1 - distant))


def _carried_over(previous: Plan, outlook: Outlook) -> Floats:
    """The old plan's prices for today's resources and legs."""
    rows = previous.resource_rows(outlook.catalog)
    price = np.concatenate([previous.price, np.zeros((1, 2))])[rows]
    past_midnight = np.append(previous.midnight, 0)[rows] <= outlook.now
    return np.concatenate([np.where(past_midnight, price[:, 1], price[:, 0]), price[:, 1]])
