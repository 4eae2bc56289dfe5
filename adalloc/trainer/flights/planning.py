"""From the flight LP to a plan: how much of each limit to use in each period.

The LP is solved three times. The first solution says where each flight will finish and what traffic
it can win. The second charges for any use beyond the path that a campaign's pacing asks for, and is
the plan. The third has only the traffic that each contract can count on, and brings the plan
forward where a likely fall in traffic would otherwise leave a contract short.
"""

from dataclasses import replace

import numpy as np

from adalloc.allocators.adaptive.pace import leads, pacing_of
from adalloc.allocators.solver.incidence import members_of
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.catalog import Catalog
from adalloc.model.columns import ASAP, EVEN
from adalloc.model.counters import IMPRESSIONS, MONEY, UNIT_OF
from adalloc.model.flight_plan import FlightPlan
from adalloc.model.ledger import Ledger
from adalloc.model.periods import BEGINNING, BUCKET, HOUR
from adalloc.model.plan import Plan
from adalloc.trainer.flights.allocation import Allocation, FlightProblem
from adalloc.trainer.flights.forecast import FlightForecast, forecast_flights
from adalloc.trainer.flights.limits import limits_on
from adalloc.trainer.flights.periods import is_flight
from adalloc.trainer.flights.prospects import with_prospects
from adalloc.trainer.forecasting.error import caution
from adalloc.trainer.forecasting.forecast import Forecast
from adalloc.trainer.reach import reach_of
from adalloc.trainer.supply import cumulative, share_of

REPLAN_EVERY = 3 * HOUR
# What use beyond the path costs, as a share of its value.
_EVEN_FLIGHT, _FIRM, _ASAP, _FREE = 0.05, 0.4, 0.5, 0.01
_MOST_AHEAD = 0.2  # of even: to be any earlier for caution alone would not be an even flight
_CARRIED = 3  # wins ahead of the last plan or behind it, which the new plan does not forgive
_REACHED = 0.995
_GOAL_MOVED = 0.05  # a plan is stretched to fit a smaller change, and made again for a larger
_SLIGHT = 0.02  # of a day's use: prices make up for a departure from even that is smaller


def plan_flights(
    catalog: Catalog,
    forecast: Forecast,
    ledger: Ledger,
    previous: Plan | None,
    *,
    for_status: bool = False,
) -> FlightPlan:
    """The last plan's flight plan while it is fit to be kept, and otherwise a new one."""
    now = forecast.now
    last = previous.flights if previous and previous.is_for(catalog) else None
    if last is not None and _is_fresh(last, catalog, forecast.history.first_bucket * BUCKET, now):
        growth = _growth_of_goals(last, catalog, now)
        if np.allclose(growth, 1, atol=_GOAL_MOVED):
            planned, projected = last.planned * growth[:, None], last.projected * growth
            return replace(last, planned=planned, projected=projected)
    flights = forecast_flights(catalog, forecast, reach_of(catalog, ledger, now))
    return solve_flights(flights, ledger.used(catalog, now), previous, for_status=for_status)


def _is_fresh(flights: FlightPlan, catalog: Catalog, first_event: int, now: int) -> bool:
    """A young history teaches much in little time, and each day needs its own hours."""
    known_for = flights.made_at - first_event
    lasts = min(REPLAN_EVERY, known_for // 2)
    same_day = catalog.dates(now) == catalog.dates(flights.made_at)
    return same_day and 0 <= now - flights.made_at < lasts


def _growth_of_goals(flights: FlightPlan, catalog: Catalog, now: int) -> Floats:
    """By resource. A goal that is billed on notices takes more wins or fewer as its rate moves."""
    account, counter = catalog.resources
    running = catalog.holds & ~catalog.paused & (catalog.flight[:, 1] > now)
    moves = flights.is_flight & np.pad(running, (0, len(catalog.advertisers)))[account]
    planned, goal = flights.planned[:, -1], catalog.limit[account, counter]
    growth = np.divide(goal, planned, out=np.ones(len(goal)), where=moves & (planned > 0))
    return np.asarray(growth)


def solve_flights(
    forecast: FlightForecast,
    used: Ints,
    previous: Plan | None,
    *,
    for_status: bool = False,
) -> FlightPlan:
    """`used` is by account and counter. `for_status` adds the ranges and causes that it shows."""
    catalog, edges = forecast.catalog, forecast.edges
    account, counter = catalog.resources
    limit, done = catalog.limit[account, counter], used[account, counter]
    now = int(edges[0])
    flight, later = is_flight(catalog, now), edges[1:] > catalog.day_bounds(now)[1][account, None]
    # The periods that each resource is spread over.
    spanned = flight[:, None] & (edges[1:] <= catalog.window_bounds(now)[1][:, None]) | ~later
    start, ahead = _from_last_plan(catalog, previous, done, now)
    base = np.clip(done - ahead * flight, 0, limit)
    left = np.asarray(limit - base, np.float64)

    problem = FlightProblem(forecast, left)
    best = problem.solve(start)
    expected = (_by_resource(catalog, best.use) * spanned).sum(axis=1)
    reached = problem.is_binding(best.price) | (expected >= _REACHED * left)

    path = _path(forecast, best.could_win, spanned, base)
    worth = problem.worth[account, UNIT_OF[counter]]
    fee = worth * _firmness(forecast, flight)
    amount = np.where(spanned & (fee > 0)[:, None], path, np.inf)
    soft = limits_on(forecast, account, UNIT_OF[counter], amount, np.ones(path.shape, np.bool_))
    paced = problem.solve(best, (soft, fee[soft.owner]))
    use = _by_resource(catalog, paced.use) * spanned
    planned = _completed(use, path, left)

    offered = forecast.eligible.sum(axis=1)
    deviations = caution(catalog, offered[:, MONEY] / np.maximum(offered[:, IMPRESSIONS], 1e-9))
    if deviations.any() and flight.any():
        # A fall in traffic is unlikely, so only a shortfall is worth leaving an even plan for.
        is_even = pacing_of(catalog)[account] == EVEN
        kept = soft._replace(amount=planned[soft.owner, soft.period])
        firm = np.where(is_even, worth * _FIRM, fee)[soft.owner]
        early = _needed(problem, problem.solve(paced, (kept, firm), -deviations), spanned)
        early[is_even] = np.minimum(early, _most_ahead(forecast, path, base))[is_even]
        planned[flight] = np.diff(np.maximum(cumulative(planned), early))[flight]

    surcharge = np.zeros(path.shape)
    surcharge[soft.owner, soft.period] = paced.surcharge
    later_price = paced.price + (surcharge * share_of(use * later, _sums(use * later))).sum(axis=1)
    plan = FlightPlan(
        edges=edges,
        is_flight=flight,
        planned=base[:, None] + cumulative(planned),
        projected=np.where(reached, np.maximum(limit, done), done + expected),
        finishes=reached,
        price=best.price,
        later_price=np.clip(later_price, 0, worth) * (reached & (use * later).any(axis=1)),
        pace=_pace(forecast, planned, spanned, ~later).astype(np.float32),
    )
    return with_prospects(plan, problem, best) if for_status else plan


def _from_last_plan(
    catalog: Catalog, previous: Plan | None, done: Ints, now: int
) -> tuple[Floats | None, Floats]:
    """By resource: a price to start from, and how far it is ahead of the last plan, by a few wins.

    A total of five impressions would otherwise get one from each new plan, or none from any.
    """
    if previous is None or previous.flights is None:
        return None, np.zeros(len(done))
    rows, flights = previous.resource_rows(catalog), previous.flights
    carried = _CARRIED * previous.mean_use_per_win * flights.is_flight
    price, due, most = (
        np.append(each, 0)[rows] for each in (flights.price, flights.planned_by(now), carried)
    )
    return price, np.clip(done - due, -most, most)


def _path(forecast: FlightForecast, could_win: Flags, spanned: Flags, base: Floats) -> Floats:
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
    lead, share = leads(catalog)[account, None], share_of(base[:, None], limit)
    here = np.maximum(share / (1 + lead), (share - lead) / (1 - lead))
    position = here + (1 - here) * elapsed
    even = limit * (position + lead * np.minimum(position, 1 - position))

    winnable = forecast.use(could_win.astype(np.float64))
    at_once = cumulative(_by_resource(catalog, winnable) * spanned)
    at_once = np.minimum(np.maximum(base[:, None] + at_once, even), limit)
    path: Floats = np.where(pacing_of(catalog)[account, None] == ASAP, at_once, even)
    return np.diff(path)


def _firmness(forecast: FlightForecast, flight: Flags) -> Floats:
    """By resource: the cost of use beyond its path, as a share of its value.

    An even flight does not leave its path for a gain that is within the forecast's error. A `free`
    contract has a path too, so that it does not wait for no gain.
    """
    catalog = forecast.catalog
    account = catalog.resources[0]
    penalty, error = (
        np.pad(each, (0, len(catalog.advertisers)))[account]
        for each in (catalog.penalty, forecast.usual_error)
    )
    pacing = pacing_of(catalog)[account]
    even = np.where(flight, error.clip(_EVEN_FLIGHT, _FIRM), _FIRM)
    return np.select([pacing == ASAP, pacing == EVEN, flight & (penalty > 0)], [_ASAP, even, _FREE])


def _completed(use: Floats, path: Floats, left: Floats) -> Floats:
    """All that is left is planned: what the LP found no traffic for goes along the path."""
    use = use * share_of(left[:, None], _sums(use))
    return np.asarray(use + np.maximum(left[:, None] - _sums(use), 0) * share_of(path, _sums(path)))


def _most_ahead(forecast: FlightForecast, path: Floats, base: Floats) -> Floats:
    """By resource and edge: the use from now that leaves a flight `_MOST_AHEAD` of its path."""
    catalog, now = forecast.catalog, int(forecast.edges[0])
    account, counter = catalog.resources
    start, end = np.array(catalog.resource_flight(now), np.float64)
    limit = catalog.limit[account, counter, None] * (1 + _MOST_AHEAD)
    by_clock = share_of(now - start, end - start)[:, None]
    passed = np.where(start[:, None] == BEGINNING, base[:, None] / np.maximum(limit, 1), by_clock)
    position = passed + (1 - passed) * share_of(cumulative(path), _sums(path))
    return np.asarray(limit * position - base[:, None])


def _needed(problem: FlightProblem, careful: Allocation, spanned: Flags) -> Floats:
    """By resource and edge: the use from now, after which the careful allocation is enough to
    finish. It is no more than that allocation's shares win of the traffic as forecast."""
    sure, most = (
        cumulative(_by_resource(problem.forecast.catalog, use) * spanned)
        for use in (careful.use, problem.forecast.use(careful.share))
    )
    left = problem.left[:, None]
    return np.asarray(np.minimum(np.minimum(sure + np.maximum(left - sure[:, -1:], 0), most), left))


def _pace(forecast: FlightForecast, planned: Floats, spanned: Flags, today: Flags) -> Floats:
    """Planned use for each eligible event, against its mean.

    It is 1 where nothing is known, and where today's departure from even is slight.
    """
    members = members_of(forecast.catalog)[forecast.catalog.resources[0]]
    events = members @ forecast.eligible[..., IMPRESSIONS]
    even = _sums(planned) * share_of(events * spanned, _sums(events * spanned))
    ours, theirs = (share_of(cumulative(x * today), _sums(x * today)) for x in (planned, events))
    departs = np.abs(ours - theirs).max(axis=1) > _SLIGHT
    return np.divide(planned, even, out=np.ones(even.shape), where=departs[:, None] & (even > 1e-9))


def _by_resource(catalog: Catalog, by_campaign: Floats) -> Floats:
    """From campaign, period and unit to resource and period."""
    account, counter = catalog.resources
    by_account = members_of(catalog) @ by_campaign.reshape(len(catalog.ids), -1)
    return np.asarray(by_account.reshape(-1, *by_campaign.shape[1:])[account, :, UNIT_OF[counter]])


def _sums(by_period: Floats) -> Floats:
    return np.asarray(by_period.sum(axis=1, keepdims=True))
