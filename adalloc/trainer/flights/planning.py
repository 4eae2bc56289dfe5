"""From the flight LP to a plan: how much of each limit to use in each period.

The LP is solved twice. The first solution, on the traffic as forecast, says where each flight will
finish and what traffic it can win. The second has less traffic in the days ahead, in case the
forecast is too high, and charges for any use beyond the path that a campaign's pacing asks for.
"""

from dataclasses import replace

import numpy as np

from adalloc.allocators.pace import leads, pacing_of
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.catalog import ASAP, EVEN, Catalog
from adalloc.model.counters import IMPRESSIONS, UNIT_OF
from adalloc.model.flight_plan import FlightPlan
from adalloc.model.ledger import Ledger
from adalloc.model.periods import BUCKET, HOUR
from adalloc.model.plan import Plan
from adalloc.solver.incidence import members_of
from adalloc.trainer.flights.allocation import FlightProblem
from adalloc.trainer.flights.forecast import FlightForecast, forecast_flights
from adalloc.trainer.flights.limits import limits_on
from adalloc.trainer.flights.periods import is_flight
from adalloc.trainer.history import History
from adalloc.trainer.reach import reach_of
from adalloc.trainer.supply import cumulative, share_of

REPLAN_EVERY = 3 * HOUR
# The share of later traffic that is not counted on: for a site whose weeks are all alike, for one
# whose weeks are not, and what an unsure forecast adds.
_LEAST_HEDGE, _HEDGE, _UNSURE_HEDGE = 0.02, 0.07, 0.15
_HEDGED_FROM = 12 * HOUR  # the hedge grows from nothing now to all of it this far ahead
# What use beyond the path costs, as a share of its value.
_EVEN_FLIGHT, _EVEN_DAY, _ASAP, _FREE = 0.05, 0.4, 0.5, 0.01
_CARRIED = 3  # wins ahead of the last plan or behind it, which the new plan does not forgive
_REACHED = 0.995
_GOAL_MOVED = 0.05  # a plan is stretched to fit a smaller change, and made again for a larger
_SLIGHT = 0.02  # of a day's use: prices make up for a departure from even that is smaller
_CHANCE = 2.0  # over the root of its size: the most that a sample strays from its distribution


def plan_flights(
    catalog: Catalog,
    history: History,
    ledger: Ledger,
    now: int,
    doubt: float,
    previous: Plan | None,
) -> FlightPlan:
    """The last plan's flight plan while it is fit to be kept, and otherwise a new one."""
    last = previous.flights if previous and previous.is_for(catalog) else None
    if last is not None and _is_fresh(last, catalog, history, now):
        growth = _growth_of_goals(last, catalog, now)
        if np.allclose(growth, 1, atol=_GOAL_MOVED):
            planned, projected = last.planned * growth[:, None], last.projected * growth
            return replace(last, planned=planned, projected=projected)
    forecast, used = forecast_flights(catalog, history, now), ledger.used(catalog, now)
    return solve_flights(forecast, used, reach_of(catalog, ledger, now), doubt, previous)


def _is_fresh(flights: FlightPlan, catalog: Catalog, history: History, now: int) -> bool:
    """A young history teaches much in little time, and each day needs its own hours."""
    known_for = flights.made_at - history.first_bucket * BUCKET
    lasts = min(REPLAN_EVERY, known_for // 2)
    same_day = catalog.dates(now) == catalog.dates(flights.made_at)
    return same_day and 0 <= now - flights.made_at < lasts


def _growth_of_goals(flights: FlightPlan, catalog: Catalog, now: int) -> Floats:
    """By resource. A goal that is billed on notices takes more wins or fewer as its rate moves."""
    account, counter = catalog.resources
    running = catalog.holds & ~catalog.paused & (catalog.flight[:, 1] > now)
    moves = flights.is_flight & np.pad(running, (0, len(catalog.advertisers)))[account]
    planned, goal = flights.planned[:, -1], catalog.limit[account, counter]
    return np.divide(goal, planned, out=np.ones(len(goal)), where=moves & (planned > 0))


def solve_flights(
    forecast: FlightForecast, used: Ints, reach: Floats, doubt: float, previous: Plan | None
) -> FlightPlan:
    """`used` is by account and counter, and `doubt` is `Forecast.doubt`."""
    catalog, edges = forecast.catalog, forecast.edges
    account, counter = catalog.resources
    limit, done = catalog.limit[account, counter], used[account, counter]
    flight, midnight = is_flight(catalog), catalog.day_bounds(int(edges[0]))[1][account, None]
    later = edges[1:] > midnight
    spanned = flight[:, None] | ~later  # the periods that each resource is spread over
    start, ahead = _from_last_plan(catalog, previous, done, int(edges[0]))
    base = np.clip(done - ahead * flight, 0, limit)
    left = np.asarray(limit - base, np.float64)

    problem = FlightProblem(forecast, left, reach)
    best = problem.solve(start)
    expected = (_by_resource(catalog, best.use) * spanned).sum(axis=1)
    reached = problem.is_binding(best.price) | (expected >= _REACHED * left)

    path = _path(forecast, best.could_win, spanned, base, doubt)
    worth = problem.worth[account, UNIT_OF[counter]]
    fee = worth * _firmness(catalog, flight)
    amount = np.where(spanned & (fee > 0)[:, None], path, np.inf)
    soft = limits_on(forecast, account, UNIT_OF[counter], amount, np.ones(path.shape, np.bool_))
    paced = problem.solve(best.price, (soft, fee[soft.owner]), _counted_on(forecast, doubt))
    use = _by_resource(catalog, paced.use) * spanned
    planned = _completed(use, path, left)

    surcharge = np.zeros(path.shape)
    surcharge[soft.owner, soft.period] = paced.surcharge
    later_price = paced.price + (surcharge * share_of(use * later, _sums(use * later))).sum(axis=1)
    return FlightPlan(
        edges=edges,
        is_flight=flight,
        planned=base[:, None] + cumulative(planned),
        projected=np.where(reached, np.maximum(limit, done), done + expected),
        finishes=reached,
        price=best.price,
        later_price=np.clip(later_price, 0, worth) * (reached & (use * later).any(axis=1)),
        pace=_pace(forecast, planned, spanned, ~later).astype(np.float32),
    )


def _from_last_plan(
    catalog: Catalog, previous: Plan | None, done: Ints, now: int
) -> tuple[Floats | None, Floats]:
    """By resource: a price to start from, and how far it is ahead of the last plan, by a few wins.

    A total of five impressions would otherwise get one from each new plan, or none from any.
    """
    if previous is None or previous.flights is None:
        return None, np.zeros(len(done))
    rows, flights = previous.resource_rows(catalog), previous.flights
    price, due, grain = (
        np.append(each, 0)[rows]
        for each in (flights.price, flights.planned_by(now), previous.grain * flights.is_flight)
    )
    return price, np.clip(done - due, -_CARRIED * grain, _CARRIED * grain)


def _path(
    forecast: FlightForecast, could_win: Flags, spanned: Flags, base: Floats, doubt: float
) -> Floats:
    """By resource and period: the use that its pacing asks for, if nothing else mattered."""
    catalog = forecast.catalog
    account, counter = catalog.resources
    limit = catalog.limit[account, counter, None].astype(np.float64)
    # A flight that the forecast has no traffic for follows the clock.
    clock = np.diff(np.clip(forecast.edges, *catalog.flight.T[:, :, None])) / HOUR
    clock = members_of(catalog) @ (clock * ~catalog.paused[:, None])
    events = (forecast.events(could_win) + 1e-9 * clock)[account] * spanned
    elapsed = share_of(cumulative(events), _sums(events))

    # With a lead of 25%, the first half of the traffic gets 62.5% of the goal. Where a campaign
    # stands on that line is read from its delivery, so the plan needs to know nothing of the past.
    lead, share = leads(catalog, doubt)[account, None], share_of(base[:, None], limit)
    here = np.maximum(share / (1 + lead), (share - lead) / (1 - lead))
    position = here + (1 - here) * elapsed
    even = limit * (position + lead * np.minimum(position, 1 - position))

    winnable = forecast.use(could_win.astype(np.float64))
    at_once = cumulative(_by_resource(catalog, winnable) * spanned)
    at_once = np.minimum(np.maximum(base[:, None] + at_once, even), limit)
    path: Floats = np.where(pacing_of(catalog)[account, None] == ASAP, at_once, even)
    return np.diff(path)


def _firmness(catalog: Catalog, flight: Flags) -> Floats:
    """By resource. A `free` one has a path only for the sake of a contract's lead."""
    account = catalog.resources[0]
    pacing, early = pacing_of(catalog)[account], leads(catalog, 0)[account] > 0
    even = np.where(flight, _EVEN_FLIGHT, _EVEN_DAY)
    return np.select([pacing == ASAP, pacing == EVEN, flight & early], [_ASAP, even, _FREE])


def _counted_on(forecast: FlightForecast, doubt: float) -> Floats:
    """By period. Being early costs value, so traffic that has been steady is hedged less."""
    edges = forecast.edges
    hedge = min(_LEAST_HEDGE + forecast.weekly_change, _HEDGE) + _UNSURE_HEDGE * doubt
    ahead = (edges[:-1] + edges[1:]) / 2 - edges[0]
    return np.asarray(1 - hedge * np.minimum(ahead / _HEDGED_FROM, 1))


def _completed(use: Floats, path: Floats, left: Floats) -> Floats:
    """All that is left is planned: what the LP found no traffic for goes along the path."""
    use = use * share_of(left[:, None], _sums(use))
    return np.asarray(use + np.maximum(left[:, None] - _sums(use), 0) * share_of(path, _sums(path)))


def _pace(forecast: FlightForecast, planned: Floats, spanned: Flags, today: Flags) -> Floats:
    """Planned use for each eligible event, against its mean.

    It is 1 where nothing is known, and where today's departure from even may be the sample's noise.
    """
    members = members_of(forecast.catalog)[forecast.catalog.resources[0]]
    events = members @ forecast.eligible[..., IMPRESSIONS]
    even = _sums(planned) * share_of(events * spanned, _sums(events * spanned))
    ours, theirs = (share_of(cumulative(x * today), _sums(x * today)) for x in (planned, events))
    chance = _CHANCE / np.sqrt(members @ forecast.evidence + 1)
    departs = np.abs(ours - theirs).max(axis=1) > _SLIGHT + chance
    return np.divide(planned, even, out=np.ones(even.shape), where=departs[:, None] & (even > 1e-9))


def _by_resource(catalog: Catalog, by_campaign: Floats) -> Floats:
    """From campaign, period and unit to resource and period."""
    account, counter = catalog.resources
    by_account = members_of(catalog) @ by_campaign.reshape(len(catalog.ids), -1)
    return np.asarray(by_account.reshape(-1, *by_campaign.shape[1:])[account, :, UNIT_OF[counter]])


def _sums(by_period: Floats) -> Floats:
    return np.asarray(by_period.sum(axis=1, keepdims=True))
