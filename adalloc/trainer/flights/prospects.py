"""What the flight LP says of a campaign: how sure its end is, and what stands in its way.

A range comes from solving again with less traffic and with more, by the forecast's own error.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from adalloc.allocators.adaptive.tiers import tiers_of
from adalloc.allocators.solver.incidence import members_of
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.catalog import NONE
from adalloc.model.causes import FULL, RIVALS_NAMED, STORED, TRIFLE, Cause, outbid_and_capped
from adalloc.model.counters import IMPRESSIONS, IS_TOTAL, UNITS
from adalloc.model.due import useful_hours
from adalloc.model.flight_plan import FlightPlan
from adalloc.trainer.flights.allocation import Allocation, FlightProblem
from adalloc.trainer.rehearsal import Rivalry, most_reach

# Standard deviations of traffic: the 1st, 10th, 30th, 50th and 90th percentiles.
_DEVIATIONS = np.array([-2.326, -1.282, -0.524, 0, 1.282])
FINISHED = 0.995  # of a flight's total
_STEPS = 25  # of the solver, which starts from the prices for the traffic as forecast


class Range(NamedTuple):
    """Four times in five, what is still to come lies between `low` and `high`."""

    low: Floats
    high: Floats
    chance: Floats  # of reaching what is needed


def range_of(
    to_come: Callable[[float], Floats],
    error: Floats,
    *,
    expected: Floats,
    needed: Floats,
    goal: Floats,
) -> Range:
    """`to_come` is for traffic moved by so many deviations, each of which is the share `error`.

    The amounts are all still to come: `needed` is enough to count as reaching the `goal`.
    """

    def solved(at: int, is_wanted: Flags, otherwise: Floats) -> Floats:
        return to_come(_DEVIATIONS[at]) if (is_wanted & (needed > 0)).any() else otherwise

    low = np.minimum(to_come(_DEVIATIONS[1]), expected)
    between = expected + (low - expected) * _DEVIATIONS[2] / _DEVIATIONS[1]
    lower = np.clip(solved(2, (low < needed) & (needed <= expected), between), low, expected)
    lowest = np.minimum(solved(0, lower >= needed, low), low)
    high = np.maximum(solved(4, expected < goal, expected), expected)
    gap = needed - np.array([lowest, low, lower, expected, high])

    # Delivery stops at the goal, so a line between two steps would reach it too late. From the
    # most traffic that leaves it short, it rises at least as steeply as before, or as its traffic.
    last, each = np.maximum((gap > 0).sum(axis=0) - 1, 0), np.arange(len(needed))
    rise = -np.diff(gap, axis=0) / np.diff(_DEVIATIONS)[:, None]
    before, after = np.vstack([rise[:1], rise]), np.maximum(rise, error * needed)
    slope = np.maximum(before, np.pad(after, ((0, 1), (0, 0))))[last, each]
    enough = _DEVIATIONS[last] + np.maximum(gap[last, each], 0) / np.maximum(slope, 1e-9)
    return Range(low, high, np.where(needed > 0, ndtr(-enough).round(2), 1.0))


class Contest:
    """What becomes of each campaign's eligible events, period by period, in one allocation."""

    def __init__(self, allocation: Allocation) -> None:
        self._allocation, self._forecast = allocation, allocation.problem.forecast
        forecast, share = self._forecast, allocation.share
        catalog, bids = forecast.catalog, forecast.bids
        self._won = allocation.use[..., IMPRESSIONS]
        self._eligible = eligible = forecast.eligible[..., IMPRESSIONS]
        campaign = bids.column // forecast.periods
        value = np.log1p(bids.price + catalog.penalty[campaign])
        strength = 100 * tiers_of(catalog)[campaign] + value
        self.rivalry = Rivalry(bids._replace(column=campaign), share, strength, forecast.reach)

        # A limit is to blame where the campaign leaves events to weaker bids, or where it could
        # win no more in any period. Otherwise it would win more without its rivals or its cap.
        limit, fill = _fullest_limits(allocation)
        passed = forecast.use(self.rivalry.passes * (1 - share))[..., IMPRESSIONS]
        is_passing = passed > TRIFLE * eligible
        at_ceiling = ((fill >= FULL) | (eligible == 0)).all(axis=1)
        at_ceiling &= (is_passing | (self._won > TRIFLE * eligible)).any(axis=1)
        self._cause = np.where(is_passing | at_ceiling[:, None], limit, Cause.OUTBID)

    def outcomes(self, spans: Flags, is_short: Flags, alone: Floats) -> tuple[Floats, Floats]:
        """By campaign and span of periods: the events won, and those lost by cause.

        `alone` is by campaign: its reach if it had no rivals.
        """
        forecast, catalog, won = self._forecast, self._forecast.catalog, self._won
        matching = forecast.matching[..., IMPRESSIONS]
        most = matching * most_reach(catalog)[:, None]
        lost = (most - won).clip(0)[..., None] * (self._cause[..., None] == np.arange(STORED))
        # It would win more events like those that it leads on. Others are what a rival can spare.
        led = forecast.use(self.rivalry.leads * self._allocation.share)[..., IMPRESSIONS]
        hidden = (matching - self._eligible) * (led + 1e-9) / (self._eligible + 1e-9)
        hidden = np.minimum(hidden, most - won) * catalog.capped[:, None]
        split = outbid_and_capped(lost[..., Cause.OUTBID], matching * alone[:, None] - won, hidden)
        lost[..., Cause.OUTBID], lost[..., Cause.FREQUENCY_CAP] = split
        if (hours := useful_hours(catalog) & is_short[:, None]).any():
            wider = forecast.audience.for_flights(catalog.also_scheduled(hours), forecast.reach)
            best = FlightProblem(wider, self._allocation.problem.left).solve(self._allocation.price)
            gain = best.use[..., IMPRESSIONS] - won
            lost[..., Cause.OFF_SCHEDULE] = gain * hours.any(axis=1, keepdims=True)
        return (spans @ won[..., None])[..., 0], (spans @ lost).clip(0)

    def rivals(self, span: Flags) -> list[dict[int, float]]:
        """By campaign: who outbids it in its periods of `span`, and how often, the most first."""
        is_outbid = (span & (self._cause == Cause.OUTBID)).ravel()[self._forecast.bids.column]
        return self.rivalry.winners(is_outbid)


def _fullest_limits(allocation: Allocation) -> tuple[Ints, Floats]:
    """By campaign and period: the fullest limit that it draws on, as a cause, and how full."""
    forecast, booked = allocation.problem.forecast, allocation.problem.booked
    (account, counter), campaigns = forecast.catalog.resources, len(forecast.catalog.ids)
    causes = np.where(account < campaigns, Cause.DAILY_BUDGET + counter, Cause.ADVERTISER_BUDGET)
    cause = causes[booked.owner]
    fill = np.minimum((booked.uses @ allocation.use.ravel() + 1e-9) / (booked.amount + 1e-9), FULL)

    entries = booked.uses.tocoo()
    order = np.lexsort((cause[entries.row], fill[entries.row]))
    fullest = np.full(campaigns * forecast.periods, NONE)
    fullest[entries.col[order] // UNITS] = entries.row[order]  # the last one listed stays
    by_period = fullest.reshape(campaigns, -1)
    return np.append(cause, Cause.HELD_BACK)[by_period], np.append(fill, 0)[by_period]


def with_prospects(flights: FlightPlan, best: Allocation) -> FlightPlan:
    """With the fields that only `status` reads. `best` is for the traffic as forecast."""
    problem, forecast, left = best.problem, best.problem.forecast, best.problem.left
    catalog, edges = forecast.catalog, forecast.edges
    (account, counter), campaigns = catalog.resources, len(catalog.ids)
    members, limit = members_of(catalog)[account], catalog.limit[account, counter]

    def to_come(deviations: float) -> Floats:
        moved = problem.solve(best.price, change=deviations * forecast.error[:, None], steps=_STEPS)
        use = np.minimum(forecast.by_resource(moved.use).sum(axis=1), left)
        return np.where(moved.is_binding, left, use)

    done, contest = limit - left, Contest(best)
    today = edges[1:] <= catalog.day_bounds(int(edges[0]))[1][:campaigns, None]
    spans = today, np.ones(today.shape, np.bool_)
    is_short = np.isin(np.arange(campaigns), account[~flights.finishes])
    won, lost = contest.outcomes(np.stack(spans, axis=1), is_short, forecast.reach)
    rivals = np.stack([_first_few(contest.rivals(s & is_short[:, None])) for s in spans], axis=1)
    flights = replace(flights, won=won, lost=lost.astype(np.float32), rivals=rivals)
    if not (is_total := flights.is_flight & IS_TOTAL[counter]).any():
        return flights

    error = members @ forecast.error / np.maximum(members.sum(axis=1), 1)
    needed = (FINISHED * limit - done) * is_total
    low, high, chance = range_of(
        to_come, error, expected=flights.projected - done, needed=needed, goal=left
    )
    low, high = ((done + each) / np.maximum(limit, 1) for each in (low, high))
    expected = forecast.by_resource(best.use).astype(np.float32)
    return replace(flights, expected=expected, low=low, high=high, chance=chance)


def _first_few(rivals: list[dict[int, float]]) -> Ints:
    return np.array([[*each, *[NONE] * RIVALS_NAMED][:RIVALS_NAMED] for each in rivals], np.int32)
