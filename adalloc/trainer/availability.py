"""For draft contracts: how much traffic matches, how much is free, and whom they would displace.

The answers are flight plans on the usual week. One plan has the booked campaigns and one has the
drafts too, and the difference is what is displaced. In a third a draft has no limit and ranks below
all that is reserved, which may move aside for it but loses nothing: what it gets there is free.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from adalloc.errors import InputError
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import (
    DAILY_COUNTERS,
    IMPRESSIONS,
    LIMIT_FIELDS,
    MONEY,
    TOTAL_COUNTERS,
    UNIT_OF,
)
from adalloc.model.ledger import TOTAL, Ledger
from adalloc.model.money import NO_LIMIT
from adalloc.model.periods import BEGINNING, DAY, FOREVER, day_start, local_date
from adalloc.trainer.feasibility import Delivery, Shortage, Unit
from adalloc.trainer.flights.allocation import Allocation, FlightProblem
from adalloc.trainer.flights.audience import audience_of
from adalloc.trainer.flights.forecast import FlightForecast, flights_on
from adalloc.trainer.flights.periods import LONGEST, edges_from
from adalloc.trainer.goals import goals_of
from adalloc.trainer.outlook import Outlook

_STEPS = 250  # of the solver: there is no later plan to carry on from this one
_MOST_SINGLE_DAYS = 62  # a longer range is cut into weeks
_LONGEST_RUN_UP = 365 * DAY  # from the start of a log's plan to the range
_PRECISION = 0.003  # of a goal: a smaller loss may be the solver's own
_PAUSED: dict[str, Any] = {"status": "paused"}
# The penalty is there so that it wants an event even at a price of nothing.
_UNLIMITED = dict.fromkeys([*LIMIT_FIELDS, "advertiser", "share_of_voice"], None) | {
    "penalty_cpm_micros": 1_000_000
}


@dataclass(frozen=True)
class Draft:
    """In impressions, over its whole flight."""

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
    drafts: list[Draft]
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
) -> Availability:
    """With `budgets`, a booked campaign that has no impression goal has one of spending too."""
    book = _Book(outlook, drafts, first_day, last_day, budgets)
    ids, is_draft = book.catalog.ids, book.is_draft
    after = book.plan({})
    before = (
        book.plan(dict.fromkeys(np.flatnonzero(is_draft).tolist(), _PAUSED)) if drafts else after
    )
    goal, eligible = book.goals.amount.copy(), book.delivered(after.forecast.eligible)
    answers = []
    for at in np.flatnonzero(is_draft).tolist():
        matching, free = book.matching_and_free(at)
        if voice := book.catalog.share_of_voice[at]:
            goal[at] = goal[at] or voice * matching
        wins = after.allocation.use[at, :, IMPRESSIONS].sum()
        if book.goals.unit[at] == IMPRESSIONS and goal[at]:
            wins = min(wins, goal[at])
        answers.append(
            Draft(ids[at], *(book.shown[at] * np.array([matching, free, wins])).tolist())
        )
    voices = (book.catalog.share_of_voice > 0) & ~is_draft & (goal == 0)
    goal[voices] = book.delivered(before.forecast.eligible)[voices]

    had, has = (np.minimum(book.delivered(each.allocation.use), goal) for each in (before, after))
    lost = np.where(~is_draft & (had - has > np.maximum(_PRECISION * goal, 0.5)), had - has, 0)
    listed = (goal > 0) & ((book.goals.days > 0) | (lost > 0) | is_draft)
    was_short, is_short = (listed & (each < (1 - tolerance) * goal) for each in (had, has))
    billed = book.billed
    contracts = [
        Delivery(
            ids[at],
            book.unit_name(at),
            *(billed[at] * np.array([goal[at], eligible[at], has[at]])).tolist(),
            *(after.shortage(at, eligible[at] < goal[at]) if is_short[at] else (None, {})),
        )
        for at in np.flatnonzero(listed).tolist()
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


class _Plan(NamedTuple):
    forecast: FlightForecast
    allocation: Allocation
    is_binding: Flags  # by resource

    def shortage(self, at: int, lacks_traffic: bool) -> tuple[Shortage, dict[str, float]]:
        """Why a campaign ends short, and the wins of those that take its traffic or its budget."""
        catalog, use = self.forecast.catalog, self.allocation.use
        account, counter = catalog.resources
        spent = account[self.is_binding & (UNIT_OF[counter] == MONEY)]
        shared = catalog.advertiser[at]
        if shared != NONE and shared in spent:
            taken = use[..., IMPRESSIONS].sum(axis=1) * (catalog.advertiser == shared)
        else:
            bids = self.forecast.bids
            campaign, shape = bids.column // self.forecast.periods, (len(bids.weight), len(use))
            shares = sparse.csr_array((self.allocation.share, campaign, bids.starts), shape)
            events = np.searchsorted(bids.starts, np.flatnonzero(campaign == at), "right") - 1
            taken = bids.weight[events] @ shares[events]
        taken[at] = 0
        rivals = np.argsort(-taken, kind="stable")[: np.count_nonzero(taken >= 0.5)]
        competitors = {catalog.ids[rival]: float(taken[rival]) for rival in rivals}
        if lacks_traffic:
            return "traffic", competitors
        if at in spent or shared in spent:
            return "budget", competitors
        is_capped = self.allocation.is_capped[at] or at in account[self.is_binding]
        return "cap" if is_capped or not competitors else "competition", competitors


class _Book:
    """The outlook's campaigns over one range of dates. Impressions are counted in wins."""

    def __init__(
        self, outlook: Outlook, drafts: Collection[str], first: date, last: date, budgets: bool
    ) -> None:
        self._outlook, expected = outlook, outlook.expected
        self.catalog = catalog = expected.catalog if expected else outlook.catalog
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
        ends = catalog.flight[self.is_draft, 1].tolist()
        self._edges = edges_from(catalog, self._start, [*self._range, *ends])
        self._ledger = outlook.ledger or _on_schedule(catalog, self._start)
        self._audience = audience_of(outlook.forecast, self._edges)
        asks_budget = (self.is_draft | budgets) & (catalog.share_of_voice == 0)
        self.goals = goals_of(catalog, self.dates, asks_budget)
        self.shown = expected.rates.show if expected else np.ones(len(catalog.ids))

    @property
    def events(self) -> float:
        return self._audience.events_between(max(self._range[0], self._start), self._range[-1])

    def plan(self, edits: Mapping[int, dict[str, Any]]) -> _Plan:
        """The best allocation, with these changes to some campaigns' fields."""
        campaigns = [
            each.model_copy(update=edits[at]) if at in edits else each
            for at, each in enumerate(self.catalog.campaigns)
        ]
        catalog = Catalog(campaigns, self.catalog.rows)
        forecast = flights_on(catalog, self._audience)
        left = np.maximum(catalog.limit - self._ledger.used(catalog, self._start), 0)
        problem = FlightProblem(forecast, left[catalog.resources] * 1.0, self._outlook.reach)
        allocation = problem.solve(steps=_STEPS)
        return _Plan(forecast, allocation, problem.is_binding(allocation.price))

    def matching_and_free(self, draft: int) -> tuple[float, float]:
        """Contracts, shares of voice and higher priorities are reserved; other drafts are not."""
        catalog = self.catalog
        reserved = (self.goals.amount > 0) | (catalog.share_of_voice > 0)
        reserved |= catalog.priority > catalog.priority[draft]
        edits = dict.fromkeys(np.flatnonzero(~reserved | self.is_draft).tolist(), _PAUSED)
        plan = self.plan(edits | {draft: _UNLIMITED | {"priority": catalog.priority.min() - 1}})
        matching, free = (
            float(use[draft, :, IMPRESSIONS].sum())
            for use in (plan.forecast.eligible, plan.allocation.use)
        )
        return matching, min(free, matching * float(self._outlook.reach[draft]))

    def delivered(self, use: Floats) -> Floats:
        """By campaign, towards its goal: what it has had, and this use by period and unit."""
        goals, used = self.goals, self._ledger.used(self.catalog, self._start)
        own = np.arange(len(use)), goals.unit
        in_range = (self._range[0] < self._edges[1:]) & (self._edges[:-1] < self._range[-1])
        counts = in_range | (goals.is_total | self.is_draft)[:, None]
        today = used[:, DAILY_COUNTERS] * in_range[0]
        done = np.where(goals.is_total, used[:, TOTAL_COUNTERS][own], today[own])
        return np.asarray(done + (use * counts[..., None]).sum(axis=1)[own])

    @cached_property
    def billed(self) -> Floats:
        """By campaign: how much of its goal's own unit comes with a planned win or micro."""
        expected = self._outlook.expected
        a_win = np.where(self._in_clicks, expected.rates.click, self.shown) if expected else 1.0
        return np.where(self.goals.unit == MONEY, 1.0, a_win)

    def unit_name(self, at: int) -> Unit:
        if self.goals.unit[at] == MONEY:
            return "micros"
        return "clicks" if self._in_clicks[at] else "impressions"

    @cached_property
    def _in_clicks(self) -> Flags:
        if (expected := self._outlook.expected) is None:
            return np.zeros(len(self.shown), np.bool_)
        daily, total = expected.goes_by_clicks.T
        return np.where(self.goals.is_total, total, daily)


def _start_of_plan(catalog: Catalog, log_end: int, range_start: int) -> int:
    """A midnight after the log, early enough that flights which overlap the range can get ahead."""
    starts: Ints = catalog.flight[catalog.flight[:, 1] > range_start, 0]
    start = max(log_end + DAY - 1, starts.min(initial=FOREVER), range_start - _LONGEST_RUN_UP)
    zone = catalog.main_zone
    return day_start(local_date(min(int(start), range_start), zone), zone)


def _on_schedule(catalog: Catalog, now: int) -> Ledger:
    """As if each flight under way had delivered by the clock."""
    dated = (catalog.account_flight != [BEGINNING, FOREVER]).all(axis=1)
    gone = catalog.share_of_flight(BEGINNING, now) * dated
    limit = catalog.limit[:, TOTAL_COUNTERS]
    table = np.zeros((catalog.ledger_rows, limit.shape[1]), np.int64)
    table[catalog.row] = np.rint(np.where(limit == NO_LIMIT, 0, limit) * gone[:, None])
    return Ledger({TOTAL: table})
