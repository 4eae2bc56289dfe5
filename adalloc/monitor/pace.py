"""Each account's progress through its day, and which campaigns are off pace, and why."""

from typing import NamedTuple

import numpy as np

from adalloc.allocators.adaptive.steering import PacingCurves, pacing_curves, steered_price
from adalloc.allocators.award import BatchState
from adalloc.compiled import compiled
from adalloc.model.arrays import Array, Flags, Floats, Ints
from adalloc.model.bound import campaign_prices
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.causes import FULL, Why
from adalloc.model.columns import ASAP, EVEN
from adalloc.model.counters import DAILY_COUNTERS, IMPRESSIONS, MONEY, UNIT_OF, by_unit
from adalloc.model.due import due_between, is_house_ad, running_time
from adalloc.model.money import NO_LIMIT
from adalloc.model.periods import FOREVER
from adalloc.model.plan import Plan, positions
from adalloc.monitor.evidence import ShortfallCauses

STATES = ("serving", "spent", "paused", "scheduled", "ended")
PACES = ("on_pace", "behind", "ahead", "spent_early")

TOLERANCE = 0.1  # of today's goal
CONTRACT_TOLERANCE = 0.005  # of a goal that carries a penalty
_TIMING_WEIGHT = 0.1
CHANCE_WINS = 2


class DayProgress(NamedTuple):
    """Each array has a row for each account. Two columns are micros and impressions."""

    done: Ints
    room: Floats  # what the limits themselves still allow today; or inf
    goal: Floats  # a daily limit or today's part of a total, whichever is less; or inf
    elapsed: Floats  # the share of today's eligible traffic that has gone by
    projected: Floats
    planned: Flags  # whether the last two come from a plan, and not from the clock

    def share_of_goal(self, amounts: Floats | Ints) -> Floats:
        """Return each account's share in the unit that is nearer its goal, or NaN with no limit."""
        return np.where(
            np.isfinite(self.goal).any(axis=1), self._shares(amounts).max(axis=1), np.nan
        )

    @property
    def in_impressions(self) -> Flags:
        """Whether each account's delivery is nearer its goal in impressions than in money."""
        shares = np.where(np.isfinite(self.goal), self._shares(self.done), -1)
        return np.asarray(shares[:, IMPRESSIONS] > shares[:, MONEY])

    def _shares(self, amounts: Floats | Ints) -> Floats:
        ones = np.ones(self.goal.shape)
        return np.asarray(np.divide(amounts, self.goal, out=ones, where=self.goal > 0))


def delivery_at(catalog: Catalog, used: Ints, plan: Plan | None, now: int) -> DayProgress:
    """Project each account's day by the plan if it was made that day, and otherwise by the
    clock."""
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
    before_today = used[account, counter] - done[account, UNIT_OF[counter]]
    by_plan = (plan.flights, plan.resource_rows(catalog)) if plan and planned.any() else ()
    due = np.zeros(used.shape)
    due[account, counter] = due_between(catalog, before_today, start, end, *by_plan)
    goal = _tightest(catalog, due)
    room = _tightest(catalog, catalog.limit - used)
    # Only a plan stops a campaign at today's part of a total, and never one that is `asap`.
    held = planned.copy()
    held[: len(catalog.ids)] &= catalog.pacing != ASAP
    allowed = np.where(held[:, None], np.maximum(goal - done, 0), room)
    return DayProgress(
        done, room, goal, elapsed, done + _within(catalog, to_come, allowed), planned
    )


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


class Pace(NamedTuple):
    """The verdicts, with one element for each campaign."""

    state: Array
    pace: Array
    off_by: Floats  # as a share of today's goal; 0 when on pace
    why: Array
    causes: dict[int, Why]  # for those that will fall short


def tolerance(wins: Floats | float) -> Floats:
    """How far off a goal that takes so many wins may be. A win or two either way is chance."""
    return np.asarray(np.clip(CHANCE_WINS / np.maximum(wins, 1), TOLERANCE, 0.5))


def severity(is_loss: bool, off_by: float) -> float:
    """Rank a trouble. What is not delivered matters more than what is delivered at a bad time."""
    return off_by if is_loss else _TIMING_WEIGHT * off_by


def judge(
    catalog: Catalog,
    delivery: DayProgress,
    evidence: ShortfallCauses,
    now: int,
    serving_since: int | None,
) -> Pace:
    """`serving_since` is the time of the deployment's first event, if there has been one."""
    own = slice(len(catalog.ids))

    def of_advertiser(flags: Array) -> Flags:
        return np.asarray(flags[catalog.advertiser] & (catalog.advertiser != NONE))

    # A budget is spent once it cannot pay for another impression at its mean price.
    next_win = np.maximum(delivery.done / np.maximum(delivery.done[:, [IMPRESSIONS]], 1), 1)
    is_spent = np.asarray((delivery.room < next_win).any(axis=1))
    spent, shared_is_spent = is_spent[own], of_advertiser(is_spent)
    state = np.select(
        [
            now >= catalog.flight[:, 1],
            catalog.paused,
            now < catalog.flight[:, 0],
            spent | shared_is_spent,
        ],
        list(map(np.array, ("ended", "paused", "scheduled", "spent"))),
        "serving",
    )

    elapsed, ends_at = delivery.elapsed[own], delivery.share_of_goal(delivery.projected)
    live = np.isin(state, ["serving", "spent"]) & (delivery.goal[own] > 0).all(axis=1)
    live &= serving_since is not None
    allowed = tolerance((delivery.goal / next_win).min(axis=1)[own])
    even = catalog.pacing == EVEN
    lead = np.nan_to_num(delivery.share_of_goal(delivery.done)[own] - elapsed)
    # A total with no end date is never overdue.
    has_deadline = (catalog.limit[own, DAILY_COUNTERS] != NO_LIMIT).any(axis=1) | (
        catalog.flight[:, 1] < FOREVER
    )
    is_booked = ~is_house_ad(catalog) & ~spent
    owed = has_deadline & is_booked
    # With no plan, the projection is the rate so far, which in the first hours is mostly chance.
    is_clear = (delivery.planned[own] & (elapsed > 0)) | (-lead > allowed) | shared_is_spent
    short = np.where(owed & is_clear, np.nan_to_num(1 - ends_at[own]), 0)
    is_starved = (delivery.done[own, IMPRESSIONS] <= CHANCE_WINS) & (elapsed > 0.5) & is_booked
    is_starved &= ~has_deadline & (allowed <= TOLERANCE)
    missed = elapsed_by_clock(catalog, *catalog.day_bounds(now), serving_since or now)[own]
    began_late = (missed > allowed) & (elapsed - missed < missed)
    shared_binds = of_advertiser(ends_at >= FULL) | shared_is_spent
    is_ahead = even & (lead > allowed)  # which is a fact, where a shortfall is only a forecast
    verdicts = [
        # A shortfall has no fixed reason: it gets its cause below.
        (~is_ahead | shared_binds, short, "behind", ""),
        (is_starved & ~began_late, -lead, "behind", ""),
        (even & owed & ~shared_is_spent, -lead, "behind", "it fell behind and should catch up"),
        (even & spent, 1 - elapsed, "spent_early", "it reached its limit with traffic to come"),
        (even & shared_is_spent, 1 - elapsed, "spent_early", "its advertiser's budget is spent"),
        (even, lead, "ahead", "it has spent ahead of its traffic"),
    ]
    applies = [live & given & (gap > allowed) for given, gap, _, _ in verdicts]
    _, gaps, paces, reasons = zip(*verdicts, strict=True)
    pace = np.select(applies, paces, "on_pace")
    why = np.array([*reasons, ""], object)[np.select(applies, range(len(reasons)), -1)]
    # A plan projects the whole day, and the clock only scales up the hours so far.
    served = np.maximum(np.where(delivery.planned[own], 1, elapsed) - missed, 1e-9)
    causes = {
        at: evidence.why_today(
            at, ends_at[at], unserved=missed[at] / served[at], shared_binds=shared_binds[at]
        )
        for at in np.flatnonzero((pace == "behind") & (why == "")).tolist()
    }
    why[list(causes)] = [each.text() for each in causes.values()]
    return Pace(state, pace, np.select(applies, gaps, 0.0), why, causes)
