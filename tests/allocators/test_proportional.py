import math

import numpy as np
import pytest

from adalloc.allocators.day import TICKS
from adalloc.allocators.proportional import CUTS, LOAD, Proportional
from adalloc.model.ledger import Ledger, notes_table
from adalloc.model.periods import local_date
from benchmarks.paper_instances import (
    MIDNIGHT,
    UNIT,
    Instance,
    batch_of,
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


def algorithm_8(instance, weights, epsilon):
    """The weights and the imagined loads at the end, with the cuts made after each whole event."""
    weights, capacity = np.array(weights, float), instance.budgets / UNIT
    for seen in range(1, len(instance.bids) + 1):
        while True:
            load = split(instance.bids[:seen], weights).sum(axis=0) / capacity
            if not (overfull := load >= (1 + epsilon) ** 2).any():
                break
            weights[overfull] /= 1 + epsilon
    return weights, load


def market(rng, each=400):
    """Equal bids from a few kinds of event, widest first, with budgets that can all be filled."""
    kinds = np.eye(10, dtype=bool) | (rng.random((10, 10)) < 0.6) & np.tri(10, dtype=bool)
    counts = rng.integers(each // 2, 2 * each, 10)
    return Instance(np.repeat(kinds, counts, axis=0)[::-1] * UNIT, counts * UNIT)


def test_each_campaign_wins_in_proportion_to_its_weight_whatever_it_bids():
    instance = Instance(np.tile([9, 1, 4, 0], (20_000, 1)), np.full(4, 10**6))
    plan = weighted(instance, Proportional(), [1.0, 2.0, 5.0, 100.0])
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
    rule = Proportional()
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


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("error", [1.05, 1.2, 5])
def test_theorem_6_bounds_the_loss_from_wrong_weights(seed, error):
    rng, rule = np.random.default_rng(seed), Proportional()
    instance = market(rng)
    good = np.exp(learned(instance, rule).learned["log_weight"])
    plan = weighted(instance, rule, good * error ** rng.choice([-1.0, 1.0], 10))
    bound = max(instance.optimum() / 2, fractional_value(instance, good) / error**2)
    assert instance.earned_by(rule, plan) >= bound


def notes_after(instance, rule, weights):
    plan = weighted(instance, rule, weights)
    tables = serve(rule, instance.catalog, batch_of(instance.bids), plan).charges.tables
    return next(table for name, table in tables.items() if name.startswith("notes"))


@pytest.mark.parametrize("seed", range(6))
def test_the_correction_is_algorithm_8_when_events_are_alike(seed):
    rng, rule = np.random.default_rng(seed), Proportional(epsilon=0.1, correct=True)
    capacity, weights = rng.integers(30, 120, 4), rng.lognormal(0, 1.5, 4)
    instance = Instance(np.full((capacity.sum(), 4), UNIT), capacity * UNIT)
    notes, (final, load) = notes_after(instance, rule, weights), algorithm_8(instance, weights, 0.1)
    assert notes[:, CUTS].any()
    assert weights / 1.1 ** notes[:, CUTS] == pytest.approx(final)
    assert notes[:, LOAD] / TICKS == pytest.approx(load, rel=1e-4)


def test_cuts_that_are_in_the_notes_lower_a_weight():
    instance = Instance(np.ones((9000, 2), np.int64), np.full(2, 10**6))
    rule, cuts = Proportional(epsilon=0.25, correct=True), np.array([[0, 3], [0, 0]])
    ledger = Ledger({notes_table(local_date(MIDNIGHT, "UTC"), 0): cuts})
    plan = weighted(instance, rule, [1.0, 1.0])
    winners = serve(rule, instance.catalog, batch_of(instance.bids), plan, ledger).campaign
    assert (winners == 1).sum() / (winners == 0).sum() == pytest.approx(1.25**3, rel=0.06)


@pytest.mark.parametrize("seed", range(2))
def test_the_correction_meets_theorem_54_on_mixed_events(seed):
    rng, rule, error = np.random.default_rng(seed), Proportional(epsilon=0.01, correct=True), 1.05
    instance = market(rng, 1500)
    good = np.exp(learned(instance, rule).learned["log_weight"])
    plan = weighted(instance, rule, good * error ** rng.choice([-1.0, 1.0], 10))
    bound = 1 - 4 * rule.epsilon * math.log(error, 1 + rule.epsilon) - 3 * rule.epsilon
    assert instance.earned_by(rule, plan) >= bound * instance.optimum()
