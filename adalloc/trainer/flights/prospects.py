"""What the flight LP says of a campaign: how sure its end is, and what stands in its way.

A range comes from solving again with less traffic and with more, by the forecast's own error.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from adalloc.allocators.adaptive.tiers import tiers_of
from adalloc.allocators.solver.incidence import members_of
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.catalog import NONE
from adalloc.model.causes import FULL, LOSSES, RIVALS_NAMED, TRIFLE, Cause
from adalloc.model.counters import IMPRESSIONS, IS_TOTAL, UNITS
from adalloc.model.flight_plan import FlightPlan
from adalloc.trainer.flights.allocation import Allocation
from adalloc.trainer.traffic import share_of

# Standard deviations of traffic: the 1st, 10th, 30th, 50th and 90th percentiles.
_DEVIATIONS = np.array([-2.326, -1.282, -0.524, 0, 1.282])
FINISHED = 0.995  # of a flight's total
_STEPS = 25  # of the solver, which starts from the prices for the traffic as forecast
_TIE = 0.03  # the solver splits an event between values that are this close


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
        self._forecast = forecast = allocation.problem.forecast
        self._share = allocation.share
        self._campaign = forecast.bids.column // forecast.periods
        self._won = allocation.use[..., IMPRESSIONS]
        eligible = forecast.eligible[..., IMPRESSIONS]
        self._lost = np.maximum(eligible - self._won, 0)

        # A limit is to blame where the campaign leaves events to weaker bids, or where it could
        # win no more in any period. Otherwise it would win more without its rivals.
        limit, fill = _fullest_limits(allocation)
        is_passing = self._beats_a_winner() > TRIFLE * eligible
        at_ceiling = ((fill >= FULL) | (eligible == 0)).all(axis=1)
        at_ceiling &= (is_passing | (self._won > TRIFLE * eligible)).any(axis=1)
        self._cause = np.where(is_passing | at_ceiling[:, None], limit, Cause.OUTBID)

        # A frequency cap is to blame for as much of what it hides as the campaign would have won.
        hidden = forecast.matching[..., IMPRESSIONS] - eligible
        self._capped = hidden * share_of(self._won, eligible) * (self._cause == Cause.OUTBID)
        self._lost += hidden - self._capped

    def outcomes(self, span: Flags) -> tuple[Floats, Floats]:
        """By campaign: the events won, and those lost by cause, in its periods of `span`."""
        lost = [(self._lost * span * (self._cause == at)).sum(axis=1) for at in range(LOSSES)]
        lost[Cause.FREQUENCY_CAP] = (self._capped * span).sum(axis=1)
        return (self._won * span).sum(axis=1), np.stack(lost, axis=1)

    def rivals(self, span: Flags) -> list[dict[int, float]]:
        """By campaign: who outbids it in its periods of `span`, and how often, the most first."""
        bids, event, campaign = self._forecast.bids, self._forecast.event, self._campaign
        shape = len(bids.weight), len(span)

        def by_event(amounts: Floats, kept: Flags) -> Any:
            return sparse.csr_array((amounts[kept], (event[kept], campaign[kept])), shape)

        is_outbid = (span & (self._cause == Cause.OUTBID)).ravel()[bids.column]
        wins = by_event(self._share, self._share > 1e-3)
        taken = (by_event(bids.weight[event], is_outbid).T @ wins).tocsr()
        found = []
        for at in range(len(span)):
            row = slice(taken.indptr[at], taken.indptr[at + 1])
            rival, events = taken.indices[row], taken.data[row] * (taken.indices[row] != at)
            most = np.argsort(-events, kind="stable")[: np.count_nonzero(events >= 0.5)]
            found.append(dict(zip(rival[most].tolist(), events[most].tolist(), strict=True)))
        return found

    def _beats_a_winner(self) -> Floats:
        """By campaign and period: the events that go in part to a weaker bid, or to none."""
        catalog, bids, share = self._forecast.catalog, self._forecast.bids, self._share
        event, value = self._forecast.event, np.log1p(bids.price + catalog.penalty[self._campaign])
        strength = 100 * tiers_of(catalog)[self._campaign] + value
        weakest = np.full(len(bids.weight), np.inf)
        np.minimum.at(weakest, event[share > TRIFLE], strength[share > TRIFLE])
        weakest[np.bincount(event, share, len(weakest)) < 1 - TRIFLE] = -np.inf
        beats = strength > weakest[event] + _TIE
        return self._forecast.use(beats * (1 - share))[..., IMPRESSIONS]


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
    won, lost = (np.stack(each, 1) for each in zip(*map(contest.outcomes, spans), strict=True))
    is_short = np.isin(np.arange(campaigns), account[~flights.finishes])[:, None]
    rivals = np.stack([_first_few(contest.rivals(span & is_short)) for span in spans], axis=1)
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
