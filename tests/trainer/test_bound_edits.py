"""After an edit at noon the live ratio is under the true one, and within a point of it."""

from datetime import date

import numpy as np
import pytest
from scipy import sparse

from adalloc.allocators.solver.dual import Bids, Problem, solve
from adalloc.allocators.solver.incidence import uses_of
from adalloc.engine.candidates import Candidates
from adalloc.engine.tally import tally
from adalloc.formats.files.campaigns import read_campaigns
from adalloc.ledger.redis import plans
from adalloc.local.synthetic.logs import write_workload
from adalloc.local.synthetic.market import Market
from adalloc.model.batch import Batch, concatenate
from adalloc.model.bound import Tally, day_limits
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.periods import DAY
from adalloc.trainer.bound import bound_prices
from tests.support.desk import START, Desk, at
from tests.trainer.test_bound import added

MARKET = Market(1, 30, 12_000)
BOOK = MARKET.campaigns()
TODAY = START // DAY
SIXTH_LARGEST = sorted(BOOK, key=lambda each: -(each.daily_budget_micros or 0))[5]


def traffic_of(day):
    rng, batches = np.random.default_rng(day.day), []
    for each in MARKET.day(day):
        size = len(each.time)
        by_event = each.time, rng.integers(2**53, size=size), 0 * each.time, np.full(size, NONE)
        batches.append(Batch(*by_event, each.starts, each.campaign, each.price, each.price))
    return concatenate(batches)


def scaled(factor, campaigns):
    return [
        each.model_copy(update={"daily_budget_micros": round(factor * each.daily_budget_micros)})
        if each in campaigns and each.daily_budget_micros
        else each
        for each in BOOK
    ]


def ratios(morning, afternoon):
    """Live, and true: hindsight keeps to the morning's limits until noon, and the last ones."""
    desk, log = Desk(morning, traffic_of(date(2026, 3, 3))), traffic_of(date(2026, 3, 4))
    prices, sums = None, Tally()
    for hour in range(0, 24, 2):
        if hour == 12:
            desk.edit(afternoon)
        catalog = desk.candidates.catalog
        desk.train(hour)
        if hour in (0, 12):
            limits = day_limits(catalog, desk.plan, desk.ledger, None, at(hour), TODAY)
            prices = bound_prices(desk.candidates, desk.forecast(hour), limits, TODAY, prices)
        batch = log.between(*np.searchsorted(log.time, [at(hour), at(hour + 2)]))
        desk.serve(batch)
        by_day = {TODAY: prices.by_campaign(catalog)}
        sums = added(sums, tally(batch, desk.outcomes[-1], catalog, by_day)[TODAY])
    limits = day_limits(catalog, desk.plan, desk.ledger, None, at(24) - 1, TODAY)
    bound = prices.optimum_at_most(sums, catalog, limits, at(24))

    first, noon, parts = Catalog(morning), int(np.searchsorted(log.time, at(12))), []
    for half, (book, *span) in enumerate([(first, 0, noon), (catalog, noon, log.size)]):
        batch = Candidates(book).eligible(log.between(*span))
        columns = batch.campaign + half * len(BOOK)
        parts.append(Bids(np.ones(batch.size), batch.starts, columns, batch.use))
    uses = sparse.block_array([2 * [uses_of(catalog)], [uses_of(first), None]], format="csr")
    limit = np.append(np.maximum(*limits), first.limit[first.resources])
    best = solve(Problem(parts, np.zeros(2 * len(BOOK)), uses, limit), gap=1e-4)
    return sums.value / bound, sums.value / best.value


UNBOOKED = SIXTH_LARGEST.model_copy(update={"status": "paused", "daily_budget_micros": None})


@pytest.mark.parametrize(
    ("morning", "afternoon"),
    [
        pytest.param([UNBOOKED if c is SIXTH_LARGEST else c for c in BOOK], BOOK, id="added"),
        pytest.param(BOOK, scaled(3, [SIXTH_LARGEST]), id="tripled"),
        pytest.param(BOOK, scaled(1.2, BOOK), id="all raised"),
    ],
)
def test_the_live_ratio_stays_within_a_point_below_the_truth(morning, afternoon):
    live, true = ratios(morning, afternoon)
    assert true - 0.01 < live <= true


def test_the_trainer_prices_a_new_campaign_and_a_stale_revision_is_refused(site, tmp_path):
    campaigns, history, _ = write_workload(Market(5, 8, 2000), tmp_path)
    *others, newcomer = booked = read_campaigns(campaigns)
    site.load(*others)
    for _ in range(2):
        site.run("train", "--once", "--history", history)
    first = plans.read_bound(site.store, "latest")
    assert plans.read_bound(site.store, first.day) == first

    site.load(*booked)
    site.run("train", "--once")
    revised = plans.read_bound(site.store, first.day)
    [added] = set(revised.resources) - set(first.resources)
    assert added.endswith(newcomer.id) and revised.price[revised.resources.index(added)] > 0
    plans.revise_bound(site.store, first, first)
    assert plans.read_bound(site.store, first.day) == revised
