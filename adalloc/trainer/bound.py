"""Choose the prices for a day's live bound. Any would be valid; these make it close."""

import numpy as np

from adalloc.engine.candidates import Candidates
from adalloc.model.arrays import Floats
from adalloc.model.batch import Batch
from adalloc.model.bound import BoundPrices
from adalloc.model.counters import IS_TOTAL, UNIT_OF
from adalloc.model.ledger import Ledger
from adalloc.model.periods import BUCKET, BUCKETS_A_DAY, DAY, HOUR
from adalloc.solver.dual import Bids, Problem, shares, solve
from adalloc.solver.incidence import uses_of
from adalloc.trainer.forecast import Forecast
from adalloc.trainer.history import History

_SMOOTHING = 0.004
_LEAST_SEEN = 2 * HOUR // BUCKET  # prices stand for a whole day, so they wait for this many buckets


def bound_prices(
    candidates: Candidates, history: History, ledger: Ledger, now: int, day: int
) -> BoundPrices | None:
    """The dual of the whole UTC day's forecast, with no hedge. None if too little is known."""
    if len(history.counts) <= _LEAST_SEEN:
        return None
    catalog, start = candidates.catalog, day * DAY
    buckets = range(start // BUCKET, start // BUCKET + BUCKETS_A_DAY)
    batch, weight = Forecast(history, len(catalog.ids), now).traffic(buckets)
    if not weight.any():
        return None
    batch = candidates.eligible(batch)

    account, counter = catalog.resources
    limit, used = catalog.limit[account, counter], ledger.used(catalog, now)
    today = used[account, UNIT_OF[counter]] * (day == now // DAY)
    left = np.maximum(limit - used[account, counter] + today, 0)
    share = catalog.share_of_flight(start, start + DAY)[account]
    allowance = np.where(~IS_TOTAL[counter], limit, left * share)

    bids = Bids(weight, batch.starts, batch.campaign, batch.use)
    problem = Problem([bids], catalog.penalty.astype(np.float64), uses_of(catalog), allowance)
    price = solve(problem, gap=1e-3).price
    if not np.isfinite(price).all():
        return None
    due = _due(problem, batch, weight[batch.event] * shares(problem, bids, price, _SMOOTHING))
    return BoundPrices(day, catalog.resource_names, price.tolist(), allowance.tolist(), due)


def _due(problem: Problem, batch: Batch, wins: Floats) -> bytes:
    """By resource: the share of its use that these wins have made by each hour of the day."""
    cell = batch.campaign * 48 + (batch.time % DAY // HOUR)[batch.event]
    size = len(problem.bonus) * 48
    taken = np.bincount(cell, wins * batch.use, size) + np.bincount(cell + 24, wins, size)
    reached = (problem.uses @ taken.reshape(-1, 24) + 1e-9).cumsum(axis=1)
    return bytes(np.pad(reached / reached[:, -1:], ((0, 0), (1, 0))).astype("<f4").tobytes())
