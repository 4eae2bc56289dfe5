"""From the flight LP to a plan: how much of each limit to use in each period.

The LP is solved three times. The first solution says where each flight will finish and what traffic
it can win. The second charges for any use beyond the path that a campaign's pacing asks for, and is
the plan. The third has only the traffic that each contract can count on, and brings the plan
forward where a likely fall in traffic would otherwise leave a contract short. That may be another
contract than the one that is brought forward.
"""

from dataclasses import replace

import numpy as np

from adalloc.allocators.adaptive.pace import leads, pacing_of
from adalloc.allocators.adaptive.steering import NOISE
from adalloc.allocators.solver.incidence import members_of
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.catalog import Catalog
from adalloc.model.columns import ASAP, EVEN
from adalloc.model.counters import IMPRESSIONS
from adalloc.model.flight_plan import FlightPlan
from adalloc.model.ledger import Ledger
from adalloc.model.periods import BUCKET, HOUR
from adalloc.model.plan import Plan
from adalloc.trainer.caution import SPELL, counted_on
from adalloc.trainer.flights.allocation import FlightProblem, Limits
from adalloc.trainer.flights.forecast import (
    REPLAN_EVERY,
    FlightForecast,
    forecast_flights,
    is_flight,
)
from adalloc.trainer.flights.prospects import FINISHED, with_prospects
from adalloc.trainer.forecasting.chance import SIGMAS
from adalloc.trainer.forecasting.forecast import Forecast
from adalloc.trainer.reach import reach_of
from adalloc.trainer.traffic import cumulative, progress, share_of

# What use beyond the path costs, as a share of its value.
_FREE, _EVEN_FLIGHT, _FIRM = 0.01, 0.05, 0.4
_FASTEST = 2  # times its plan: the most that caution asks of an even flight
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
    if last is not None and catalog.dates(now) == catalog.dates(last.made_at):
        # A young history teaches much in little time.
        lasts = min(REPLAN_EVERY, (last.made_at - forecast.history.first_bucket * BUCKET) // 2)
        growth = _growth_of_goals(last, catalog, now)
        if 0 <= now - last.made_at < lasts and np.allclose(growth, 1, atol=_GOAL_MOVED):
            planned, projected = last.planned * growth[:, None], last.projected * growth
            return replace(last, planned=planned, projected=projected)
    flights = forecast_flights(catalog, forecast, reach_of(catalog, ledger, now))
    return solve_flights(flights, ledger.used(catalog, now), previous, for_status=for_status)


def _growth_of_goals(flights: FlightPlan, catalog: Catalog, now: int) -> Floats:
    """By resource. A goal that is billed on notices takes more wins or fewer as its rate moves."""
    account, counter = catalog.resources
    running = catalog.holds & ~catalog.paused & (catalog.flight[:, 1] > now)
    moves = flights.is_flight & np.pad(running, (0, len(catalog.advertisers)))[account]
    planned, goal = flights.planned[:, -1], catalog.limit[account, counter]
    return np.where(moves & (planned > 0), goal / np.maximum(planned, 1e-9), 1.0)


def solve_flights(
    forecast: FlightForecast, used: Ints, previous: Plan | None, *, for_status: bool = False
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
    expected = (forecast.by_resource(best.use) * spanned).sum(axis=1)
    reached = best.is_binding | (expected >= FINISHED * left)

    path, fee = _path(forecast, best.could_win, spanned, base), _firmness(forecast, flight)
    fee *= problem.worth
    amount, opens = np.where(spanned & (fee > 0)[:, None], path, np.inf), np.ones_like(spanned)
    soft = problem.limits(amount, opens, fee)
    paced = problem.solve(best, [soft])
    use = forecast.by_resource(paced.use) * spanned
    # All that is left is planned: what the LP found no traffic for goes along the path.
    planned = use * share_of(left[:, None], _sums(use))
    planned += np.maximum(left[:, None] - _sums(planned), 0) * share_of(path, _sums(path))

    if flight.any() and (change := counted_on(paced)).any():
        kept = soft._replace(amount=planned[soft.owner, soft.period])
        careful = problem.solve(paced, _hurry_fees(problem, kept, best.price, flight), change)
        # A lead is kept, and shrinks all that comes after it in proportion.
        rest = left[:, None] - cumulative(planned)
        careful_rest = left[:, None] - cumulative(forecast.by_resource(careful.use) * spanned)
        rest *= np.minimum.accumulate(share_of(careful_rest, rest), axis=1)
        planned[flight] = -np.diff(rest[flight])

    surcharge, later_use = np.zeros(path.shape), use * later
    surcharge[soft.owner, soft.period] = paced.every_price[len(best.every_price) :]
    later_fee = (surcharge * share_of(later_use, _sums(later_use))).sum(axis=1)
    later_price = paced.price + later_fee / problem.importance
    events = members_of(catalog)[account] @ forecast.eligible[..., IMPRESSIONS] * spanned
    to_come = events.sum(axis=1)
    plan = FlightPlan(
        edges=edges,
        is_flight=flight,
        planned=base[:, None] + cumulative(planned),
        projected=np.where(reached, np.maximum(limit, done), done + expected),
        finishes=reached,
        price=best.price,
        later_price=np.clip(later_price, 0, problem.worth) * (reached & later_use.any(axis=1)),
        pace=_pace(planned, events, ~later).astype(np.float32),
        surge_share=use.max(axis=1) / np.maximum(to_come - SIGMAS * np.sqrt(to_come), 1),
    )
    return with_prospects(plan, best) if for_status else plan


def _from_last_plan(
    catalog: Catalog, previous: Plan | None, done: Ints, now: int
) -> tuple[Floats | None, Floats]:
    """By resource: a price to start from, and how far it is ahead of the last plan, by a few wins.

    A total of five impressions would otherwise get one from each new plan, or none from any.
    """
    if previous is None or previous.flights is None:
        return None, np.zeros(len(done))
    rows, flights = previous.resource_rows(catalog), previous.flights
    carried = NOISE * previous.mean_use_per_win * flights.is_flight
    price, due, most = (
        np.append(each, 0)[rows] for each in (flights.price, flights.planned_by(now), carried)
    )
    return price, np.clip(done - due, -most, most)


def _path(forecast: FlightForecast, could_win: Flags, spanned: Flags, base: Floats) -> Floats:
    """By resource and period: the use that its pacing asks for, if nothing else mattered."""
    catalog, members = forecast.catalog, members_of(forecast.catalog)
    account, counter = catalog.resources
    limit = catalog.limit[account, counter, None].astype(np.float64)
    # A flight that the forecast has no traffic for follows the clock.
    clock = np.diff(np.clip(forecast.edges, *catalog.flight.T[:, :, None])) / HOUR
    clock = members @ (clock * ~catalog.paused[:, None])
    proven = members @ forecast.audience.proven / np.maximum(members.sum(axis=1), 1)[:, None]
    elapsed = progress((forecast.events(could_win) * proven + 1e-9 * clock)[account] * spanned)

    # With a lead of 25%, the first half of the traffic gets 62.5% of the goal. Where a campaign
    # stands on that line is read from its delivery, so the plan needs to know nothing of the past.
    lead, share = leads(catalog)[account, None], share_of(base[:, None], limit)
    here = np.maximum(share / (1 + lead), (share - lead) / (1 - lead))
    position = here + (1 - here) * elapsed
    even = limit * (position + lead * np.minimum(position, 1 - position))

    at_once = cumulative(forecast.by_resource(forecast.use(could_win.astype(float))) * spanned)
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
    return np.select([pacing == ASAP, pacing == EVEN, flight & (penalty > 0)], [_FIRM, even, _FREE])


def _hurry_fees(problem: FlightProblem, plan: Limits, price: Floats, flight: Flags) -> list[Limits]:
    """An even flight leaves its plan only to avoid a shortfall, which costs about its `price`.

    A distant day costs half as much as today, so it hurries no sooner than it has to.
    """
    catalog, edges = problem.forecast.catalog, problem.forecast.edges
    is_even = (flight & (pacing_of(catalog)[catalog.resources[0]] == EVEN))[plan.owner]
    worth = problem.worth[plan.owner]
    fee = np.maximum(_FIRM * price[plan.owner], _EVEN_FLIGHT * worth)
    fee *= (1 + 0.5 ** ((edges[plan.period] - edges[0]) / SPELL)) / 1.6
    return [
        plan._replace(highest=np.where(is_even, fee, plan.highest)),
        plan._replace(amount=_FASTEST * plan.amount, highest=worth * is_even),
    ]


def _pace(planned: Floats, events: Floats, today: Flags) -> Floats:
    """Planned use for each eligible event, against its mean.

    It is 1 where nothing is known, and where today's departure from even is slight.
    """
    even = _sums(planned) * share_of(events, _sums(events))
    departs = np.abs(progress(planned * today) - progress(events * today)).max(axis=1) > _SLIGHT
    return np.divide(planned, even, out=np.ones(even.shape), where=departs[:, None] & (even > 1e-9))


def _sums(by_period: Floats) -> Floats:
    return np.asarray(by_period.sum(axis=1, keepdims=True))
