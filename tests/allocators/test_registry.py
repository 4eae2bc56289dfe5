"""What holds for every one of the papers' allocators, on campaigns with every kind of limit."""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest

from adalloc.allocators import ALLOCATORS, make_allocator
from adalloc.errors import InputError
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.ledger import Ledger
from adalloc.model.money import MAX_BID
from adalloc.model.periods import DAY
from adalloc.model.plan import Plan
from benchmarks.paper_instances import MIDNIGHT, batch_of, lognormal, plan_for, serve

PLANNED = [
    "proportional",
    "proportional:correct=true",
    "proportional:weighted=false:correct=true",
    "proportional:training=mini-samples",
    "primal-dual",
    *(f"potentials:algorithm={number}" for number in (1, 2, 3, 4)),
    "potentials:gamma=0.002",
    "potentials:fair=true",
    "potentials:algorithm=2:fair=true:remainder=true",
]
SPECS = ["greedy", "balance", "weighted-balance", *PLANNED]

CAMPAIGNS = [
    Campaign(id="money", daily_budget_micros=90_000),
    Campaign(id="goal", daily_impressions=40, penalty_cpm_micros=500_000),
    Campaign(id="both", total_budget_micros=70_000, total_impressions=50, priority=1),
    Campaign(id="left", advertiser="a", advertiser_daily_budget_micros=120_000),
    Campaign(id="right", advertiser="a", daily_budget_micros=50_000),
    Campaign(id="tokyo", daily_budget_micros=60_000, timezone="Asia/Tokyo"),
    Campaign(id="nothing", daily_budget_micros=0),
    Campaign(id="paused", status="paused"),
    Campaign(id="unlimited", priority=-1),
]
CATALOG = Catalog(CAMPAIGNS)
BIDS = lognormal(np.random.default_rng(0), len(CAMPAIGNS), 600, 3).bids
BATCH = batch_of(BIDS)


@cache
def plan_of(spec):
    plan = plan_for(make_allocator(spec), CATALOG, BATCH, seen=BATCH)
    assert plan.is_finite()
    return Plan.from_bytes(plan.to_bytes())


def test_each_name_finds_the_allocator_that_bears_it():
    assert [make_allocator(name).name for name in ALLOCATORS] == list(ALLOCATORS)
    assert {spec.split(":")[0] for spec in SPECS} == set(ALLOCATORS) - {"adaptive"}


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("thrifty", "no allocator 'thrifty'; choose from adaptive, greedy"),
        ("balance:epsilon=1", "balance has no option 'epsilon'"),
        ("primal-dual:confidence=0", "> 0.0 - at confidence"),
        ("potentials:algorithm=5", "5 - at algorithm"),
        ("potentials:epsilon=nan", "at epsilon"),
        ("proportional:training=none", "'none' - at training"),
    ],
)
def test_a_wrong_name_or_option_is_explained(spec, message):
    with pytest.raises(InputError, match=message):
        make_allocator(spec)


@pytest.mark.parametrize("spec", SPECS)
def test_a_restart_at_any_point_changes_no_decision_and_passes_no_limit(spec):
    whole = serve(make_allocator(spec), CATALOG, BATCH, plan_of(spec))
    cuts = np.unique(np.random.default_rng(1).integers(1, BATCH.size, 25))
    ledger, winners = Ledger(), []
    for first, last in pairwise([0, *cuts, BATCH.size]):
        part = serve(
            make_allocator(spec), CATALOG, BATCH.between(first, last), plan_of(spec), ledger
        )
        ledger.add(part.charges)
        winners += part.campaign.tolist()
    assert winners == whole.campaign.tolist()
    assert set(winners) - {-1} == {0, 1, 2, 3, 4, 5, 8}
    for time in (MIDNIGHT, MIDNIGHT + DAY - 1):
        assert (ledger.used(CATALOG, time) <= CATALOG.limit).all()


@pytest.mark.parametrize("spec", PLANNED)
def test_campaigns_newer_than_the_plan_are_served(spec):
    older = Catalog(CAMPAIGNS[:0:-1])
    plan = plan_for(make_allocator(spec), older, batch_of(BIDS[:, :0:-1]))
    assert 0 in serve(make_allocator(spec), CATALOG, BATCH.between(0, 350), plan).campaign


@pytest.mark.parametrize("spec", ["proportional", "potentials"])
def test_without_its_own_plan_for_today_it_is_weighted_balance(spec):
    fallback = serve(make_allocator("weighted-balance"), CATALOG, BATCH).campaign
    stale = replace(plan_of(spec), made_at=MIDNIGHT - 2 * DAY)
    for plan in (None, stale, replace(plan_of(spec), allocator="adaptive", learned={})):
        assert (serve(make_allocator(spec), CATALOG, BATCH, plan).campaign == fallback).all()


@pytest.mark.parametrize("spec", PLANNED)
def test_a_useless_forecast_and_huge_bids_leave_plan_and_notes_exact(spec):
    rule, huge = make_allocator(spec), batch_of(np.where(BIDS % 7 == 1, MAX_BID, BIDS))
    tomorrow = BATCH._replace(time=BATCH.time + DAY)
    for forecast in (batch_of(BIDS * 0), tomorrow, BATCH.between(0, 1), huge):
        plan = plan_for(rule, CATALOG, forecast)
        assert plan.is_finite()
        tables = serve(rule, CATALOG, huge, plan).charges.tables.values()
        assert max(np.abs(table.astype(float)).max() for table in tables) < 2**53
