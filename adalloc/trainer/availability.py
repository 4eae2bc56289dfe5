"""For draft contracts: how much traffic matches, how much is free, and whom they would displace.

The answers are flight plans on the usual week. One plan has the booked campaigns and one has the
drafts too, and the difference is what is displaced. In a third a draft has no limit and ranks below
all that is reserved, which may move aside for it but loses nothing: what it gets there is free.
Ranges and causes are those of `flights.prospects`, as in `status`.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import Any, Literal

import numpy as np

from adalloc.errors import InputError
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.catalog import Catalog
from adalloc.model.causes import Cause, own_limit, why_short
from adalloc.model.counters import (
    DAILY_COUNTERS,
    IMPRESSIONS,
    LIMIT_FIELDS,
    MONEY,
    TOTAL_COUNTERS,
    UNITS,
)
from adalloc.model.due import date_bounds, is_house_ad
from adalloc.model.periods import DAY, FOREVER, day_start, local_date
from adalloc.trainer.flights.allocation import Allocation, FlightProblem
from adalloc.trainer.flights.forecast import LONGEST, Audience, edges_from
from adalloc.trainer.flights.prospects import Contest, range_of
from adalloc.trainer.goals import for_one_day, goals_of, on_schedule
from adalloc.trainer.outlook import Outlook
from adalloc.trainer.rehearsal import Rehearsal, most_reach, whole_windows

Unit = Literal["impressions", "clicks", "micros"]
Shortage = Literal["traffic", "budget", "cap", "competition"]

_STEPS = 250  # of the solver: there is no later plan to carry on from this one
_MOST_SINGLE_DAYS = 62  # a longer range is cut into weeks
_LONGEST_RUN_UP = 365 * DAY  # from the start of a log's plan to the range
_PRECISION = 0.003  # of a goal: a smaller loss may be the solver's own
_PAUSED: dict[str, Any] = {"status": "paused"}
# The penalty is there so that it wants an event even at a price of nothing.
_UNLIMITED = dict.fromkeys([*LIMIT_FIELDS, "advertiser", "share_of_voice"], None) | {
    "penalty_cpm_micros": 1_000_000
}
_SHORTAGES: dict[Cause, Shortage] = {
    Cause.OUTBID: "competition",
    Cause.HELD_BACK: "competition",
    Cause.FREQUENCY_CAP: "cap",
    Cause.DAILY_LIMIT: "cap",
    Cause.TOTAL_LIMIT: "cap",
    **{each: "budget" for each in Cause if each.label.endswith("budget")},
}


@dataclass(frozen=True)
class Delivery:
    id: str
    unit: Unit
    goal: float
    eligible: float  # what it would get with no rivals and no limits
    expected: float  # what it gets, up to its goal
    low: float  # it gets between these two four times in five
    high: float
    chance: float  # of meeting its goal, to within the tolerance
    # The rest is for a contract that is expected to fall short.
    short: Shortage | None = None
    cause: str | None = None  # the label of a `Cause`, which says more than `short`
    why: str = ""
    competitors: dict[str, float] = field(default_factory=dict)  # their wins of what it lacks


@dataclass(frozen=True)
class DraftSupply:
    """In impressions, over the range."""

    id: str
    matching: float
    free: float  # the most that it could have, under its frequency cap, at no contract's expense
    expected: float


@dataclass(frozen=True)
class Availability:
    first_day: date
    last_day: date
    events: float  # expected on those dates
    deliverable: bool
    deliverable_before: bool  # without the drafts
    drafts: list[DraftSupply]
    displaced: dict[str, float]  # by booked contract: what the drafts cost it, in its unit
    contracts: list[Delivery]  # those that run in the range or are displaced, and the drafts


def check_availability(
    outlook: Outlook,
    drafts: Collection[str],
    first_day: date,
    last_day: date,
    *,
    tolerance: float,
    budgets: bool = False,
    by_day: bool = False,
) -> Availability:
    """With `budgets`, a booked campaign that has no impression goal has one of spending too.

    With `by_day` the range is one date, and a total is owed only its part for that date.
    """
    book = _Book(outlook, drafts, first_day, last_day, budgets, by_day)
    ids, is_draft = book.catalog.ids, book.is_draft
    after = book.plan({})
    paused = dict.fromkeys(np.flatnonzero(is_draft).tolist(), _PAUSED)
    before = book.plan(paused) if paused else after
    offered = after.problem.forecast.matching * most_reach(book.catalog)[:, None, None]
    goal, eligible = book.goals.amount, book.delivered(offered)
    is_share = (book.catalog.share_of_voice > 0) & (goal == 0)
    goal = np.where(is_share, eligible, goal)
    answers = []
    for at in np.flatnonzero(is_draft).tolist():
        matching, free = book.matching_and_free(at)
        wins = after.use[at, :, IMPRESSIONS] @ book.span[at]
        if book.goals.unit[at] == IMPRESSIONS and goal[at]:
            wins = min(wins, goal[at])
        figures = book.shown[at] * np.array([matching, free, wins])
        answers.append(DraftSupply(ids[at], *figures.round(3).tolist()))

    had, has = (np.minimum(book.delivered(each.use), goal) for each in (before, after))
    lost = np.where(~is_draft & (had - has > np.maximum(_PRECISION * goal, 0.5)), had - has, 0)
    listed = (goal > 0) & ((book.goals.days > 0) | (lost > 0) | is_draft)
    was_short, is_short = (listed & (each < (1 - tolerance) * goal) for each in (had, has))

    def to_come(deviations: float) -> Floats:
        moved = after.problem.solve(after.price, (), deviations * error[:, None], _STEPS)
        # A share's goal moves with the traffic, so it is judged against that.
        use = moved.use / np.exp(deviations * error * is_share)[:, None, None]
        return np.asarray(np.minimum(book.delivered(use), goal) - done)

    done, billed = np.minimum(book.delivered(0 * after.use), goal), book.billed
    needed, error = ((1 - tolerance) * goal - done) * listed, after.problem.forecast.error
    low, high, chance = range_of(
        to_come, error, expected=has - done, needed=needed, goal=goal - done
    )
    amounts = billed * np.array([goal, eligible, has, done + low, done + high])
    causes = book.causes(after, is_short, *(each / np.maximum(goal, 1e-9) for each in (done, has)))
    contracts = [
        Delivery(ids[at], book.units[at], *figures, **causes.get(at, {}))
        for at, figures in enumerate(np.vstack([amounts, chance]).round(3).T.tolist())
        if listed[at]
    ]
    losers = np.argsort(-lost / np.maximum(goal, 1), kind="stable")[: np.count_nonzero(lost)]
    return Availability(
        first_day=book.dates[0],
        last_day=last_day,
        events=book.events,
        deliverable=not is_short.any(),
        deliverable_before=not was_short[~is_draft].any(),
        drafts=answers,
        displaced={ids[at]: float(billed[at] * lost[at]) for at in losers},
        contracts=contracts,
    )


class _Book:
    """The outlook's campaigns over one range of dates. Impressions are counted in wins."""

    def __init__(
        self,
        outlook: Outlook,
        drafts: Collection[str],
        first: date,
        last: date,
        budgets: bool,
        by_day: bool,
    ) -> None:
        expected = outlook.expected
        catalog = expected.catalog if expected else outlook.catalog
        self.catalog = catalog = for_one_day(catalog, first) if by_day else catalog
        zone = catalog.main_zone
        if outlook.ledger is None:
            self._start = _start_of_plan(catalog, outlook.now, day_start(first, zone))
        else:
            self._start, first = outlook.now, max(first, local_date(outlook.now, zone))
        if last < first:
            raise InputError(f"{last} is over: the deployment has reached {first}")
        if (last - local_date(self._start, zone)).days > LONGEST // DAY:
            raise InputError(f"{last} is too far ahead: a plan covers ten years at most")
        self.dates = [first + timedelta(days) for days in range((last - first).days + 1)]
        cuts = self.dates[:: 1 if len(self.dates) <= _MOST_SINGLE_DAYS else 7]
        self._range = [day_start(day, zone) for day in (*cuts, last + timedelta(1))]

        self.is_draft = np.array([name in drafts for name in catalog.ids], np.bool_)
        # Each campaign has these dates on its own clocks.
        own = slice(len(catalog.ids))
        dawn, midnight = date_bounds(catalog, first)[0][own], date_bounds(catalog, last)[1][own]
        ends = np.minimum(catalog.flight[:, 1], midnight)[self.is_draft]
        also = np.unique(np.concatenate([self._range, dawn, midnight, ends])).tolist()
        edges = edges_from(catalog, self._start, also)
        self._ledger = outlook.ledger or on_schedule(catalog, self._start)
        self._audience = Audience(outlook.forecast, edges)
        rehearsed = whole_windows(catalog, edges)
        self._rehearsal = Rehearsal(catalog, outlook.visits, outlook.reach, rehearsed)
        asks_budget = (self.is_draft | budgets) & (catalog.share_of_voice == 0)
        goals = goals_of(catalog, self.dates, asks_budget)
        self.goals = goals._replace(amount=goals.amount * (self.is_draft | ~is_house_ad(catalog)))
        # By campaign and period: whether it counts towards the goal.
        in_range = (dawn[:, None] < edges[1:]) & (edges[:-1] < midnight[:, None])
        self.span: Flags = in_range | goals.is_total[:, None]
        # By campaign: its goal's unit, and how much of that comes with a planned win or micro.
        self.shown = a_win = expected.rates.show if expected else np.ones(len(catalog.ids))
        in_clicks = np.zeros(len(catalog.ids), np.bool_)
        if expected:
            in_clicks = expected.goes_by_clicks[np.arange(len(a_win)), goals.is_total * 1]
            a_win = np.where(in_clicks, expected.rates.click, self.shown)
        self.billed = np.where(goals.unit == MONEY, 1.0, a_win)
        units = np.select([goals.unit == MONEY, in_clicks], ["micros", "clicks"], "impressions")
        self.units: list[Unit] = units.tolist()

    @property
    def events(self) -> float:
        return self._audience.events_between(max(self._range[0], self._start), self._range[-1])

    def plan(self, edits: Mapping[int, dict[str, Any]]) -> Allocation:
        """The best allocation, with these changes to some campaigns' fields."""
        campaigns = [
            each.model_copy(update=edits[at]) if at in edits else each
            for at, each in enumerate(self.catalog.campaigns)
        ]
        catalog = self.catalog.with_campaigns(campaigns)
        left = (catalog.limit - self._ledger.used(catalog, self._start)).clip(0)[catalog.resources]

        def solved(reach: Floats) -> Allocation:
            forecast = self._audience.for_flights(catalog, reach)
            return FlightProblem(forecast, left * 1.0).solve(steps=_STEPS)

        return self._rehearsal.settled(catalog, solved, lambda plan: Contest(plan).rivalry)

    def matching_and_free(self, draft: int) -> tuple[float, float]:
        """Contracts, shares of voice and higher priorities are reserved; other drafts are not."""
        catalog = self.catalog
        reserved = (self.goals.amount > 0) | (catalog.share_of_voice > 0)
        reserved |= catalog.priority > catalog.priority[draft]
        edits = dict.fromkeys(np.flatnonzero(~reserved | self.is_draft).tolist(), _PAUSED)
        plan = self.plan(edits | {draft: _UNLIMITED | {"priority": catalog.priority.min() - 1}})
        matching, free = plan.problem.forecast.matching[draft], plan.use[draft]
        return (self.span[draft] @ matching)[IMPRESSIONS], (self.span[draft] @ free)[IMPRESSIONS]

    def delivered(self, use: Floats) -> Floats:
        """By campaign, towards its goal: what it has had, and this use by period and unit."""
        goals, used = self.goals, self._ledger.used(self.catalog, self._start)
        own = np.arange(len(use)), goals.unit
        today = used[:, DAILY_COUNTERS][own] * self.span[:, 0]
        done = np.where(goals.is_total, used[:, TOTAL_COUNTERS][own], today)
        return np.asarray(done + (use * self.span[..., None]).sum(axis=1)[own])

    def causes(
        self, plan: Allocation, is_short: Flags, before: Floats, expected: Floats
    ) -> dict[int, dict[str, Any]]:
        """The last fields of each short contract's `Delivery`. The amounts are shares of goals."""
        catalog, goals, contest = self.catalog, self.goals, Contest(plan)
        outcomes = contest.outcomes(self.span[:, None], is_short, self._rehearsal.reach(catalog))
        (won, lost), found = (each[:, 0] for each in outcomes), {}
        rivals = contest.rivals(self.span & is_short[:, None])
        for at in np.flatnonzero(is_short).tolist():
            if goals.amount[at]:  # a limit that is its goal is no cause of missing it
                lost[at, own_limit(goals.unit[at] + UNITS * goals.is_total[at])] = 0
            names = [catalog.ids[each] for each in rivals[at]]
            why = why_short(expected[at], won[at], lost[at], names, before=before[at])
            taken = rivals[at]
            if why.cause == Cause.ADVERTISER_BUDGET:
                is_rival = (catalog.advertiser == catalog.advertiser[at]) & (won >= 0.5)
                is_rival[at] = False
                most_first = sorted(np.flatnonzero(is_rival).tolist(), key=lambda each: -won[each])
                taken = {each: float(won[each]) for each in most_first}
            found[at] = {
                "short": _SHORTAGES.get(why.cause, "traffic"),
                "cause": why.cause.label,
                "why": why.text(),
                "competitors": {catalog.ids[each]: wins for each, wins in taken.items()},
            }
        return found


def _start_of_plan(catalog: Catalog, log_end: int, range_start: int) -> int:
    """A midnight after the log, early enough that flights which overlap the range can get ahead.

    It is at least a day before the range, which starts earlier in some zones.
    """
    starts: Ints = catalog.flight[catalog.flight[:, 1] > range_start, 0]
    start = max(log_end + DAY - 1, starts.min(initial=FOREVER), range_start - _LONGEST_RUN_UP)
    zone = catalog.main_zone
    return day_start(local_date(min(int(start), range_start - DAY), zone), zone)
