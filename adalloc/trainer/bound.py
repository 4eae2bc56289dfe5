"""Choose and store the prices for a day's live bound. Any would be valid; these make it close."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from adalloc.allocators.solver.dual import SMOOTHINGS, Bids, Problem, amounts, shares, solve
from adalloc.allocators.solver.incidence import uses_of
from adalloc.engine.candidates import Candidates
from adalloc.ledger.redis import plans
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.expected import spend_tables
from adalloc.ledger.redis.ledger import read_tally
from adalloc.model.arrays import Floats
from adalloc.model.bound import (
    HOURS,
    LIMIT_SCALES,
    BoundPrices,
    DayLimits,
    EarlierPrice,
    PriceSet,
    day_limits,
    earlier_uses,
)
from adalloc.model.catalog import Catalog
from adalloc.model.counters import IMPRESSIONS, UNITS
from adalloc.model.periods import BUCKET, BUCKETS_A_DAY, DAY, HOUR
from adalloc.model.plan import Plan, positions
from adalloc.trainer.forecasting.forecast import Forecast
from adalloc.trainer.traffic import cumulative

_GAP = 1e-3
_LEAST_SEEN = 2 * HOUR // BUCKET  # prices stand for a whole day, so they wait for this many buckets
_LEAST_CHANGE = 0.02  # of a price, or of all limits' worth: any change loosens the bound a little


def bound_prices(
    candidates: Candidates,
    forecast: Forecast,
    limits: DayLimits,
    day: int,
    before: BoundPrices | None = None,
) -> BoundPrices | None:
    """The dual of the UTC day's forecast, with no hedge. None if too little is known.

    If some of the day's traffic has been counted at the prices `before`, they are revised for the
    rest of it.
    """
    if len(forecast.history.buckets) <= _LEAST_SEEN:
        return None
    catalog, now, start = candidates.catalog, forecast.now, day * DAY
    first = max(start, now if before else start) // BUCKET
    buckets = range(first, start // BUCKET + BUCKETS_A_DAY)
    batch, weight = forecast.traffic(buckets)
    if not weight.any():
        return None
    batch = candidates.eligible(batch)
    bids = Bids(weight, batch.starts, batch.campaign, batch.use)
    allowance = np.maximum(*limits)
    problem = Problem([bids], catalog.penalty.astype(np.float64), uses_of(catalog), allowance)

    old = _carried_over(before, catalog, day)
    own = slice(len(allowance))  # the rows after these are limits that have been removed
    allowances = [*allowance.tolist(), *old.allowance[own.stop :]]
    if before:
        sets = [_revised(problem, each, old.allowance, allowances) for each in old.sets]
    else:
        scaled = (replace(problem, limit=scale * allowance) for scale in LIMIT_SCALES)
        sets = [PriceSet(solve(each, gap=_GAP).price.tolist()) for each in scaled]
    if not np.isfinite([each.price for each in sets]).all():
        return None

    so_far = np.zeros(len(allowance))
    if before:
        was_due = np.where(np.array(old.price) > 0, old.due_by(now) * old.allowance, 0)
        so_far = np.minimum(np.maximum(was_due[own], limits.taken) / np.maximum(allowance, 1), 1)
    share = shares(problem, bids, np.array(sets[0].price[own]), SMOOTHINGS[-1])
    hourly = bids._replace(column=batch.campaign * HOURS + (batch.time % DAY // HOUR)[batch.event])
    taken = amounts(hourly, share, len(catalog.ids) * HOURS).reshape(-1, HOURS, UNITS)
    due = old.due_shares
    use = problem.uses @ taken.swapaxes(1, 2).reshape(-1, HOURS)
    due[own] = _due(use, so_far, first * BUCKET - start)
    packed = due.astype("<f4").tobytes()
    return BoundPrices(day, old.resources, sets[0].price, allowances, packed, catalog.version, sets)


def _carried_over(before: BoundPrices | None, catalog: Catalog, day: int) -> BoundPrices:
    """The same prices in the order of a catalog's resources, at zero for its new ones."""
    before = before or BoundPrices(day, [], [], [], b"")
    names = list(dict.fromkeys([*catalog.resource_names, *before.resources]))
    rows, new_row = positions(names, before.resources), positions(before.resources, names).tolist()
    sets = [
        PriceSet(
            np.append(each.price, 0.0)[rows].tolist(),
            [EarlierPrice(new_row[one.row], one.price, one.allowance) for one in each.earlier],
        )
        for each in before.all_sets
    ]
    allowance = np.append(before.allowance, 0.0)[rows].tolist()
    due = np.pad(before.due_shares, ((0, 1), (0, 0)))[rows].astype("<f4").tobytes()
    return BoundPrices(day, names, sets[0].price, allowance, due, sets=sets)


def _revised(
    problem: Problem, old: PriceSet, allowed: list[float], allows: list[float]
) -> PriceSet:
    """The prices that make the whole day's bound least, given that its past is counted."""
    earlier = [*old.earlier, *map(EarlierPrice, range(len(allowed)), old.price, allowed)]
    best = solve(_with_past(problem, earlier), gap=_GAP).price
    price = np.array(old.price)
    moved = np.flatnonzero(~np.isclose(best, price[: len(best)], rtol=_LEAST_CHANGE, atol=0))
    price[moved] = best[moved]
    still_counts = [
        each
        for each in dict.fromkeys(earlier)
        if each.price > price[each.row] or (each.price and each.allowance > allows[each.row])
    ]
    return PriceSet(price.tolist(), still_counts)


def _with_past(problem: Problem, earlier: list[EarlierPrice]) -> Problem:
    """The past competes for each limit, as impressions that are worth the price it then had."""
    resources, columns = len(problem.limit), len(problem.bonus)
    uses = earlier_uses([e for e in earlier if e.row < resources and e.price], problem.limit)
    if not uses:
        return problem
    row, price, amount = map(np.array, zip(*uses, strict=True))
    each = np.arange(len(row))
    past = Bids(amount, np.arange(len(row) + 1), columns + each, np.zeros(len(row), np.int64))
    entries = np.ones(len(row)), (row, UNITS * each + IMPRESSIONS)
    drawn_on = sparse.csr_array(entries, shape=(resources, UNITS * len(row)))
    both = sparse.hstack([problem.uses, drawn_on], format="csr")
    return Problem([*problem.parts, past], np.append(problem.bonus, price), both, problem.limit)


def _due(use: Floats, so_far: Floats, gone: int) -> Floats:
    """By resource and hour: from the share `so_far` at the time of day `gone`, as this use goes."""
    this_hour, part = divmod(gone / HOUR, 1)
    by_hour = use + 1e-9 * (np.arange(HOURS) >= this_hour)
    reached = cumulative(by_hour)
    # The hour under way starts lower, so that its line passes through `so_far`.
    reached[:, int(this_hour)] = -by_hour[:, int(this_hour)] * part / (1 - part)
    return np.asarray(so_far[:, None] + (1 - so_far[:, None]) * reached / reached[:, -1:])


def update_bound_prices(
    store: Store, candidates: Candidates, forecast: Forecast, plan: Plan | None
) -> None:
    """For the present UTC day, and in its last hour for the next."""
    catalog, now, expected = candidates.catalog, forecast.now, forecast.history.expected
    for day in sorted({now // DAY, (now + HOUR) // DAY}):
        stored = plans.read_bound(store, day)
        tally, opening, ledger = read_tally(store, day, spend_tables(catalog, now))
        if expected:
            opening, ledger = expected.ledger(opening), expected.ledger(ledger)
        limits = day_limits(catalog, plan, ledger, opening if tally.events else None, now, day)
        if stored and _still_fits(stored, catalog, limits):
            continue
        # A worker may be counting at the stored prices just now, unless the day is still to come.
        before = stored if tally.events or day == now // DAY else None
        if (prices := bound_prices(candidates, forecast, limits, day, before)) is None:
            continue
        if stored:
            plans.revise_bound(store, stored, prices)
        else:
            plans.pin_bound(store, prices)


def _still_fits(stored: BoundPrices, catalog: Catalog, limits: DayLimits) -> bool:
    """With no edit, a new plan may still move part of a flight to this day or from it."""
    if stored.campaigns_version != catalog.version:
        return False
    own = slice(len(limits.allowance))
    price, allowance = np.array(stored.price[own]), np.array(stored.allowance[own])
    return bool(price @ abs(np.maximum(*limits) - allowance) <= _LEAST_CHANGE * price @ allowance)
