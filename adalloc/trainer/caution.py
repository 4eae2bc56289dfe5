"""How much of the forecast traffic a contract may count on, in its flight and within a day."""

import numpy as np

from adalloc.allocators.adaptive.tiers import is_upper
from adalloc.model.arrays import Flags, Floats
from adalloc.model.catalog import Catalog
from adalloc.model.counters import IMPRESSIONS, MONEY
from adalloc.model.periods import DAY
from adalloc.model.plan_input import PlanInput
from adalloc.trainer.flights.allocation import Allocation
from adalloc.trainer.flights.forecast import REPLAN_EVERY
from adalloc.trainer.forecasting.forecast import Forecast
from adalloc.trainer.traffic import cumulative, progress, share_of, sums_by

SPELL = 5 * DAY  # of low traffic: a holiday, or a lull in the news
_EARLY_COST = 0.01  # of its price: what it costs a contract to deliver an impression early
_FEWEST_COUNTED = 0.7  # of the forecast, in a spell of which there is no sign yet
_MOST_AT_RISK = 0.9


def deviations(catalog: Catalog, offered: Floats) -> Floats:
    """By campaign: by how many standard deviations its traffic may fall without making it short.

    Being early should cost as much as it is expected to save in penalties, so the odds against
    ending short are the penalty over that cost. Errors have long tails, so the quantile is the
    logistic distribution's. With no penalty it is the median. `offered` is by campaign and unit.
    """
    price_micros = offered[:, MONEY] / np.maximum(offered[:, IMPRESSIONS], 1e-9)
    odds = 1 + catalog.penalty / (_EARLY_COST * np.maximum(price_micros, 0.1 * catalog.penalty) + 1)
    return np.asarray(np.log(odds) * np.sqrt(3) / np.pi)


def counted_on(plan: Allocation) -> Floats:
    """By campaign and period: the change in the logarithm of its traffic to be ready for.

    That is one spell, on the days when its traffic is most tightly booked, and deeper by twice any
    slump that is under way. But until the next plan it is a rise: traffic that has come is certain,
    so a contract that may need it has to be allowed it.
    """
    flights, forecast = plan.problem.forecast, plan.problem.forecast.audience.forecast
    caution = deviations(flights.catalog, flights.eligible.sum(axis=1))
    error = np.maximum(flights.usual_error, forecast.error(np.array([[SPELL]]))[:, 0])
    fall = np.minimum(caution * np.hypot(error, flights.chance), -np.log(_FEWEST_COUNTED))
    fall += 2 * forecast.slump * (caution > 0)

    is_reserved = _is_reserved(flights.catalog)[flights.bids.column // flights.periods]
    held = sums_by(flights.event, plan.share * is_reserved)[flights.event]
    booked = share_of(flights.use(held), flights.eligible)[..., IMPRESSIONS]
    # Of days that are about as tight, the last are the worst, as no later ones make up for them.
    lateness = progress(np.diff(np.clip(flights.edges, *flights.catalog.flight.T[:, :, None])))
    tightest = np.argsort(-booked * (10 + lateness[:, 1:]), axis=1)
    length, in_spell = np.diff(flights.edges)[tightest], np.zeros(booked.shape)
    np.put_along_axis(in_spell, tightest, share_of(SPELL - cumulative(length)[:, :-1], length), 1)

    sign = np.clip(2 - (flights.edges[1:] - flights.edges[0]) / REPLAN_EVERY, -1, 1)
    return np.asarray(fall[:, None] * sign * np.where(sign > 0, 1, in_spell))


def share_at_risk(plan_input: PlanInput, forecast: Forecast, need: Floats) -> Floats:
    """By resource: the share of today's remaining traffic that it should not count on.

    A fall in traffic matters only as far as that traffic is booked, by it or by others. `need` is
    by campaign: the share of its traffic that it has to win.
    """
    catalog, batch, campaigns = plan_input.catalog, plan_input.traffic, len(need)
    if not catalog.penalty.any():
        return np.zeros(len(catalog.resources[0]))
    event = batch.event
    claims = sums_by(event, (need * _is_reserved(catalog))[batch.campaign])
    today = plan_input.weight[event] * (batch.time[event] < plan_input.midnight[batch.campaign])
    money, events, claimed = (
        sums_by(batch.campaign, today * each, campaigns) for each in (batch.use, 1, claims[event])
    )
    booked = share_of(claimed + 1, events * (1 - forecast.come_early) + 1)

    start, end = np.clip(catalog.flight.T, plan_input.now, plan_input.midnight[:campaigns])
    error = np.hypot(forecast.error((end - start)[:, None])[:, 0], forecast.come_early)
    error = np.hypot(error, 1 / np.sqrt(events + 1))
    fall = deviations(catalog, np.column_stack([money, events])) * error * booked
    fall = np.pad(fall, (0, len(catalog.advertisers)))[catalog.resources[0]]
    return np.asarray(np.minimum(1 - np.exp(-fall), _MOST_AT_RISK) * plan_input.due_today)


def _is_reserved(catalog: Catalog) -> Flags:
    """By campaign: whether what it is to win is booked, and not free for a contract to take."""
    return np.asarray((catalog.penalty > 0) | is_upper(catalog))
