"""Each account's day so far: its goal, how much of the day has gone, and where it will end."""

from typing import NamedTuple

import numpy as np

from adalloc.allocators.award import BatchState
from adalloc.allocators.steering import PacingCurves, pacing_curves, steered_price
from adalloc.compiled import compiled
from adalloc.model.arrays import Array, Flags, Floats, Ints
from adalloc.model.bound import campaign_prices
from adalloc.model.catalog import ASAP, NONE, Catalog
from adalloc.model.counters import DAILY_COUNTERS, IMPRESSIONS, MONEY, UNIT_OF, by_unit
from adalloc.model.due import due_between, running_time
from adalloc.model.money import NO_LIMIT
from adalloc.model.plan import Plan, positions


class Delivery(NamedTuple):
    """By account, and where there are two columns in micros and impressions."""

    done: Ints
    room: Floats  # what the limits themselves still allow today; or inf
    goal: Floats  # a daily limit or today's part of a total, whichever is less; or inf
    elapsed: Floats  # the share of today's eligible traffic that has gone by
    projected: Floats
    planned: Flags  # whether the last two come from a plan, and not from the clock

    def share_of_goal(self, amounts: Floats | Ints) -> Floats:
        """In the unit that is nearer its goal; NaN for an account with no limit."""
        return np.where(
            np.isfinite(self.goal).any(axis=1), self._shares(amounts).max(axis=1), np.nan
        )

    @property
    def in_impressions(self) -> Flags:
        """Whether that unit is impressions, for what has been delivered."""
        shares = np.where(np.isfinite(self.goal), self._shares(self.done), -1)
        return np.asarray(shares[:, IMPRESSIONS] > shares[:, MONEY])

    def _shares(self, amounts: Floats | Ints) -> Floats:
        ones = np.ones(self.goal.shape)
        return np.asarray(np.divide(amounts, self.goal, out=ones, where=self.goal > 0))


def delivery_at(catalog: Catalog, used: Ints, plan: Plan | None, now: int) -> Delivery:
    """By the plan where it was made on the account's present day, and otherwise by the clock."""
    start, end = catalog.day_bounds(now)
    done = used[:, DAILY_COUNTERS]
    elapsed = elapsed_by_clock(catalog, start, end, now)
    to_come = done * ((1 - elapsed) / np.maximum(elapsed, 1e-9))[:, None]
    planned = np.zeros(len(done), np.bool_)

    if plan is not None and plan.accounts:
        row = positions(catalog.accounts, plan.accounts)
        planned = (row != NONE) & (start <= plan.made_at) & (plan.made_at < end)
        knot = float(np.interp(now, plan.knots, range(len(plan.knots))))
        before, after = (plan.elapsed[row, at] for at in (int(knot), int(np.ceil(knot))))
        elapsed = np.where(planned, before + (after - before) * (knot % 1), elapsed)
        left = (1 - elapsed) / np.maximum(1 - plan.elapsed[row, 0], 1e-9)
        foreseen = (plan.projected - plan.delivered)[row] * np.minimum(left, 1)[:, None]
        to_come = np.where(planned[:, None], foreseen, to_come)

    account, counter = catalog.resources
    at_dawn = used[account, counter] - done[account, UNIT_OF[counter]]
    by_plan = (plan.flights, plan.resource_rows(catalog)) if plan and planned.any() else ()
    due = np.zeros(used.shape)
    due[account, counter] = due_between(catalog, at_dawn, start, end, *by_plan)
    goal = _tightest(catalog, due)
    room = _tightest(catalog, catalog.limit - used)
    # Only a plan stops a campaign at today's part of a total, and never one that is `asap`.
    held = planned.copy()
    held[: len(catalog.ids)] &= catalog.pacing != ASAP
    allowed = np.where(held[:, None], np.maximum(goal - done, 0), room)
    return Delivery(done, room, goal, elapsed, done + _within(catalog, to_come, allowed), planned)


def _tightest(catalog: Catalog, by_counter: Array) -> Floats:
    """The smaller of the daily and the total figure, among the counters that have a limit."""
    limited = np.where(catalog.limit == NO_LIMIT, np.inf, np.maximum(by_counter, 0))
    return by_unit(np.minimum, limited)


def _within(catalog: Catalog, to_come: Floats, allowed: Floats) -> Floats:
    """Cut in proportion to fit each campaign's limits, and then its advertiser's."""

    def fits(wanted: Floats) -> Floats:
        share = np.divide(allowed, wanted, out=np.ones(wanted.shape), where=wanted > allowed)
        return np.asarray(share.min(axis=1, keepdims=True))

    members = np.flatnonzero(catalog.advertiser != NONE)
    cut = to_come * fits(to_come)
    cut[len(catalog.ids) :] = 0
    np.add.at(cut, catalog.advertiser[members], cut[members])
    share = fits(cut)
    share[members] = share[catalog.advertiser[members]]
    return cut * share


def elapsed_by_clock(catalog: Catalog, start: Ints, end: Ints, now: int) -> Floats:
    """The share that has passed of today's time in flight and on schedule."""
    whole = running_time(catalog, start, end)
    return np.asarray(running_time(catalog, start, np.minimum(now, end)) / np.maximum(whole, 1))


def prices_at(catalog: Catalog, used: Ints, plan: Plan, now: int) -> Floats:
    """What `adaptive` charges each campaign just now for a micro and for an impression."""
    # Steering reads nothing else of a state. With no bids noted, it sees no surge.
    unread = BatchState._make([np.zeros(0)] * len(BatchState._fields))
    state = unread._replace(limit=catalog.limit, used=used, notes=np.zeros_like(used))
    return campaign_prices(
        catalog, _prices(pacing_curves(plan, catalog), state, *catalog.resources, now)
    )


@compiled
def _prices(
    curves: PacingCurves, state: BatchState, account: Ints, counter: Ints, now: int
) -> Floats:
    price = np.zeros(len(account))
    for at in range(len(account)):
        if curves.resource[account[at], counter[at]] != NONE:
            price[at] = steered_price(curves, state, account[at], counter[at], now, now)
    return price
