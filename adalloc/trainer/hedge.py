"""What today's plan does about a forecast that may be wrong.

A goal that is due today finishes on the traffic that it can count on. And any limit takes its share
of traffic beyond the forecast as it comes, since that may be traffic that was expected later.
"""

from typing import NamedTuple

import numpy as np

from adalloc.allocators.adaptive.notes import BIDS
from adalloc.model.arrays import Floats
from adalloc.model.catalog import Catalog
from adalloc.model.counters import UNIT_OF, UNITS
from adalloc.model.ledger import Ledger, notes_table
from adalloc.model.plan import knots_from
from adalloc.model.plan_input import PlanInput
from adalloc.trainer.forecasting.chance import SIGMAS
from adalloc.trainer.forecasting.error import caution
from adalloc.trainer.forecasting.forecast import Forecast
from adalloc.trainer.supply import Supply, share_of
from adalloc.trainer.traffic import sums_by

_MOST_AT_RISK = 0.9
_SURGE = 1.25  # times the forecast: steering deals with less


class Surges(NamedTuple):
    """By resource, as in `Plan`."""

    surge_from: Floats
    surge_share: Floats


def share_at_risk(plan_input: PlanInput, forecast: Forecast) -> Floats:
    """By resource: the share of today's remaining traffic that it should not count on.

    A fall in traffic matters only as far as that traffic is booked, by it or by others.
    """
    catalog, batch = plan_input.catalog, plan_input.traffic
    campaigns, event = len(catalog.ids), batch.event
    if not catalog.penalty.any():
        return np.zeros(len(catalog.resources[0]))
    weight = plan_input.weight[event] * (batch.time[event] < plan_input.midnight[batch.campaign])
    events, money = (sums_by(batch.campaign, weight * each, campaigns) for each in (1, batch.use))
    offered = np.column_stack([money, events])[:, UNIT_OF] + 1e-9
    need = np.minimum((plan_input.allowance[:campaigns, :, 0] / offered).min(axis=1), 1)
    need *= np.where(catalog.share_of_voice > 0, catalog.share_of_voice, 1)
    need *= (catalog.penalty > 0) | (catalog.priority > catalog.priority.min())
    claimed = sums_by(event, need[batch.campaign], batch.size)[event]
    booked = share_of(sums_by(batch.campaign, weight * claimed, campaigns) + 1, events + 1)

    start, end = np.clip(catalog.flight.T, plan_input.now, plan_input.midnight[:campaigns])
    deviations = caution(catalog, money / (events + 1e-9))
    at_risk = np.minimum(
        1 - np.exp(-deviations * forecast.error(end - start) * booked), _MOST_AT_RISK
    )
    at_risk = np.pad(at_risk, (0, len(catalog.advertisers)))[catalog.resources[0]]
    return np.asarray(at_risk * plan_input.due_today)


def bids_today(catalog: Catalog, ledger: Ledger, now: int) -> Floats:
    """By resource: how many eligible bids its account has made."""
    tables = [notes_table(day, BIDS // UNITS) for day in catalog.dates(now)]
    notes = ledger.by_account(catalog, tables)
    return np.asarray(notes[catalog.resources[0], BIDS % UNITS], np.float64)


def surges(
    plan_input: PlanInput, supply: Supply, so_far: Floats, curve: Floats, at_risk: Floats
) -> Surges:
    """`so_far` is `bids_today`, and `at_risk` is `share_at_risk`."""
    catalog, knots = plan_input.catalog, knots_from(plan_input.now)
    account = catalog.resources[0]
    expected = supply.until(knots)[account]
    expected = np.maximum(expected - expected[:, :1], 0)
    surge_from = so_far[:, None] + _SURGE * expected + SIGMAS * np.sqrt(expected + 1)

    # What is not due today can be spread over the whole horizon.
    last = (knots[1:] <= plan_input.midnight[account, None]).sum(axis=1)
    last = np.arange(len(account)), np.where(plan_input.reserve[:, 0] > 0, len(knots) - 1, last)
    use = np.where(
        plan_input.reserve[:, 0] > 0, curve[last], plan_input.allowance[catalog.resources][:, 0]
    )
    return Surges(surge_from, use / np.maximum(expected[last] * (1 - at_risk), 1))
