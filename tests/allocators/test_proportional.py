import math

import numpy as np
import pytest

from adalloc.allocators.proportional import Proportional
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.ledger import Ledger, day_table
from adalloc.model.periods import local_date
from benchmarks.paper_instances import (
    MIDNIGHT,
    UNIT,
    Instance,
    batch_of,
    lognormal,
    plan_for,
    serve,
    upper_triangle,
)


def learned(instance, rule):
    return plan_for(rule, instance.catalog, batch_of(instance.bids))


def weighted(instance, rule, weights):
    plan = learned(instance._replace(bids=instance.bids[:1]), rule)
    plan.learned["log_weight"] = np.log(weights)
    return plan


def split(bids, weights):
    return (bids > 0) * weights / ((bids > 0) @ weights)[:, None]


def fractional_value(instance, weights):
    return np.minimum(
        (split(instance.bids, weights) * instance.bids).sum(0), instance.budgets
    ).sum()


def algorithm_4(instance, weights):
    """Each event is split among the campaigns that still have room, until it is all placed."""
    room = instance.budgets / UNIT
    for row in instance.bids:
        rest = 1.0
        while rest > 1e-9 and (open_to := (row > 0) & (room > 1e-9)).any():
            rates = open_to * weights / (open_to @ weights)
            sent = min(rest, (room[open_to] / rates[open_to]).min())
            room, rest = room - sent * rates, rest - sent
    return instance.budgets - room * UNIT


def market(rng, each=400):
    """Equal bids from a few kinds of event, widest first, with budgets that can all be filled."""
    kinds = np.eye(10, dtype=bool) | (rng.random((10, 10)) < 0.6) & np.tri(10, dtype=bool)
    counts = rng.integers(each // 2, 2 * each, 10)
    return Instance(np.repeat(kinds, counts, axis=0)[::-1] * UNIT, counts * UNIT)


def test_each_campaign_wins_in_proportion_to_its_weight_whatever_it_bids():
    instance = Instance(np.tile([9, 1, 4, 0], (20_000, 1)), np.full(4, 10**6))
    plan = weighted(instance, Proportional(weighted=False), [1.0, 2.0, 5.0, 100.0])
    winners = serve(Proportional(), instance.catalog, batch_of(instance.bids), plan).campaign
    assert np.bincount(winners) / 20_000 == pytest.approx([1 / 8, 2 / 8, 5 / 8], abs=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_rounding_follows_algorithm_4_and_is_maximal(seed):
    rng = np.random.default_rng(seed)
    instance, weights = market(rng), rng.lognormal(0, 1, 10)
    plan = weighted(instance, Proportional(), weights)
    outcome = serve(Proportional(), instance.catalog, batch_of(instance.bids), plan)
    spend = np.bincount(outcome.campaign + 1, outcome.charge, 11)[1:]
    assert spend == pytest.approx(algorithm_4(instance, weights), abs=50 * UNIT)
    assert not instance.bids[outcome.campaign < 0][:, spend < instance.budgets].any()


def test_the_worst_weights_earn_half():
    instance = upper_triangle(10, 100)
    plan = weighted(instance, Proportional(), 1e-9 ** np.arange(10))
    assert instance.earned_by(Proportional(), plan) == pytest.approx(instance.optimum() / 2)


@pytest.mark.parametrize(("training", "least"), [("average", 0.95), ("mini-samples", 0.85)])
def test_learned_weights_beat_the_worst_case_in_the_worst_order(training, least):
    instance, rule = upper_triangle(6, 4000), Proportional(training=training)
    assert instance.earned_by(rule, learned(instance, rule)) > least * instance.optimum()
    assert instance.earned_by(rule) < 0.7 * instance.optimum()


def test_unequal_bids_count_against_a_budget_at_their_price():
    instance = Instance(np.array([[40, 10]] * 2000 + [[40, 0]] * 500), np.array([40_000, 15_000]))
    rule = Proportional(weighted=False)
    assert instance.earned_by(rule, learned(instance, rule)) > 0.96 * instance.optimum()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("change", [0.02, 0.1])
def test_theorem_5_bounds_the_loss_on_nearby_traffic(seed, change):
    rng, rule = np.random.default_rng(seed), Proportional()
    forecast = market(rng)
    plan = learned(forecast, rule)
    quality = fractional_value(forecast, np.exp(plan.learned["log_weight"])) / forecast.optimum()
    assert quality >= 1 - rule.epsilon
    kinds, counts = np.unique(forecast.bids, axis=0, return_counts=True)
    moved = np.round(counts * rng.uniform(-change, change, len(counts))).astype(int)
    today = forecast._replace(bids=np.repeat(kinds, counts + moved, axis=0)[::-1])
    assert today.earned_by(rule, plan) >= quality * today.optimum() - 2 * abs(moved).sum() * UNIT


@pytest.mark.parametrize("error", [1.05, 1.1])
def test_theorem_6_bounds_the_loss_from_wrong_weights_below_that_from_none(error):
    instance, rule = upper_triangle(6, 1000), Proportional()
    good = np.exp(learned(instance, rule).learned["log_weight"])
    bound = (1 - rule.epsilon) / error**2 * instance.optimum()
    for signs in np.random.default_rng(0).choice([-1.0, 1.0], (6, 6)):
        assert instance.earned_by(rule, weighted(instance, rule, good * error**signs)) >= bound
    assert instance.earned_by(rule, weighted(instance, rule, np.ones(6))) < bound


def exclusive_and_shared(seed, size=4000):
    """Half of the events are for the first campaign alone, which has room for no others."""
    kinds = np.array([[UNIT, 0], [UNIT, UNIT]])
    return Instance(np.repeat(kinds, size, axis=0), np.full(2, size * UNIT)).shuffled(
        np.random.default_rng(seed)
    )


@pytest.mark.parametrize("error", [3, 10])
def test_the_correction_wins_back_what_wrong_weights_lose(error):
    rule = Proportional(epsilon=0.02, correct=True)
    forecast, today = map(exclusive_and_shared, (0, 1))
    plan = learned(forecast, rule)
    plan.learned["log_weight"] += np.log([error, 1 / error])
    bound = (1 - rule.epsilon - 2 * rule.epsilon * math.log(error)) * today.optimum()
    assert today.earned_by(rule, plan) >= bound > today.earned_by(Proportional(), plan)


def test_the_correction_follows_the_forecasts_hours_and_spares_right_weights():
    instance, rule = upper_triangle(6, 4000), Proportional(correct=True)
    plan = learned(instance, rule)
    assert instance.earned_by(rule, plan) > 0.995 * instance.earned_by(Proportional(), plan)


def test_a_weight_is_cut_once_for_each_epsilon_squared_of_the_capacity_ahead():
    instance = Instance(np.ones((9000, 2), np.int64), np.full(2, 10**6))
    rule, ahead = Proportional(epsilon=0.25, correct=True), np.array([[200_000, 0], [0, 0]])
    plan = weighted(instance, rule, [1.0, 1.0])
    plan.learned["due"][:] = 0
    ledger = Ledger({day_table(local_date(MIDNIGHT, "UTC")): ahead})
    winners = serve(rule, instance.catalog, batch_of(instance.bids), plan, ledger).campaign
    assert (winners == 1).sum() / (winners == 0).sum() == pytest.approx(1.25**3, rel=0.06)


def goals(*limits):
    return Catalog([Campaign(id=f"c{at}", daily_impressions=n) for at, n in enumerate(limits)])


def agrawal_et_al(bids, capacity, temperature, step=0.002):
    """The weighted rule's shares, by raising and lowering each weight until it fills its limit."""
    odds, weights = (bids > 0) * np.exp(bids / temperature), np.ones(len(capacity))
    for _ in range(10_000):
        shares = odds * weights / (1 + odds @ weights)[:, None]
        weights = np.minimum(weights * (1 + step) ** np.sign(capacity - shares.sum(axis=0)), 1)
    return shares


def test_with_unequal_bids_the_chance_is_the_weight_times_an_exponential_of_the_value():
    kinds, each = np.array([[1000, 900, 500], [1000, 0, 800], [600, 1000, 0]]), 8000
    catalog, rule = goals(6000, 5000, 9000), Proportional(smoothing=0.2)
    batch = batch_of(np.tile(kinds, (each, 1)))
    plan = plan_for(rule, catalog, batch_of(kinds), np.full(3, float(each)))
    won = serve(rule, catalog, batch, plan).campaign.reshape(each, 3)
    shares = (won[:, :, None] == np.arange(3)).mean(axis=0)
    expected = agrawal_et_al(kinds, np.array([6000, 5000, 9000]) / each, 0.2 * 1000)
    assert shares == pytest.approx(expected, abs=0.02)
    assert 1 - expected.sum(axis=1).mean() > 0.1


def test_the_weighted_form_nears_the_optimum_where_the_printed_rule_ignores_prices():
    rng = np.random.default_rng(0)
    today, forecast = (lognormal(rng, 8, 1200, 3).bids for _ in range(2))
    instance = Instance(today, (forecast.sum(axis=0) * rng.uniform(0.2, 0.8, 8)).astype(np.int64))
    ratios = [
        instance.earned_by(rule, learned(Instance(forecast, instance.budgets), rule))
        / instance.optimum()
        for rule in (Proportional(), Proportional(weighted=False))
    ]
    assert ratios[0] > 0.97 > 0.85 > ratios[1]


def test_a_budget_never_leaves_an_event_unsold():
    instance = lognormal(np.random.default_rng(0), 8, 600, 3)
    won = serve(
        Proportional(), instance.catalog, batch_of(instance.bids), learned(instance, Proportional())
    ).campaign
    assert (won[:50] >= 0).all()
