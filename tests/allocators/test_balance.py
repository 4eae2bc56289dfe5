"""Greedy, Balance and Weighted-Balance: the rules that need no plan."""

import math

import numpy as np
import pytest

from adalloc.allocators import make_allocator
from benchmarks.paper_instances import (
    UNIT,
    Instance,
    batch_of,
    example_5_2,
    example_5_4,
    serve,
    upper_triangle,
)

BEST_ONLINE = 1 - 1 / math.e

SCORES = {
    "greedy": lambda bid, spent, budget: bid,
    "greedy:remainder=true": lambda bid, spent, budget: min(bid, budget - spent),
    "balance": lambda bid, spent, budget: 1 - spent / budget,
    "weighted-balance": lambda bid, spent, budget: bid * (1 - math.exp(spent / budget - 1)),
}


def as_printed(spec, bids, budgets):
    spent = [0] * len(budgets)
    for row in bids.tolist():
        charges = [min(b, c - s) for b, c, s in zip(row, budgets, spent, strict=True)]
        able = [i for i, c in enumerate(charges) if c > 0 and (c == row[i] or "remainder" in spec)]
        best = max(able, key=lambda i: SCORES[spec](row[i], spent[i], budgets[i]), default=-1)
        if best >= 0:
            spent[best] += charges[best]
        yield best, charges[best] if best >= 0 else 0


def ratio(spec, instance):
    return instance.earned_by(make_allocator(spec)) / instance.optimum()


@pytest.mark.parametrize("spec", SCORES)
def test_the_compiled_rule_is_the_printed_one(spec):
    for rng in map(np.random.default_rng, range(20)):
        bids = rng.integers(1, 8, (150, 6)) * (rng.random((150, 6)) < 0.5)
        instance = Instance(bids, rng.integers(1, 150, 6))
        outcome = serve(make_allocator(spec), instance.catalog, batch_of(bids))
        decisions = list(zip(outcome.campaign.tolist(), outcome.charge.tolist(), strict=True))
        assert decisions == list(as_printed(spec, bids, instance.budgets.tolist()))


@pytest.mark.parametrize("spec", ["balance", "weighted-balance"])
def test_the_upper_triangle_yields_one_minus_one_over_e(spec):
    assert BEST_ONLINE <= ratio(spec, upper_triangle(60, 200)) < BEST_ONLINE + 0.01


def test_the_upper_triangle_holds_greedy_to_a_half():
    assert ratio("greedy", upper_triangle(60, 200)) == pytest.approx(0.5)


def test_balance_nears_the_optimum_in_random_order_as_budgets_grow():
    rng = np.random.default_rng(0)
    small, large = (ratio("balance", upper_triangle(20, n).shuffled(rng)) for n in (20, 5000))
    assert small < large
    assert large > 0.98


def test_weighted_balance_keeps_its_guarantee_where_the_highest_bid_is_a_trap():
    """The campaigns that will stay longest bid a little more."""
    for rng in map(np.random.default_rng, range(3)):
        bids = -np.sort(-rng.integers(9 * UNIT // 10, UNIT, (12, 12)))
        kinds = bids * np.tri(12, dtype=int)[::-1]
        instance = Instance(np.repeat(kinds, 300, axis=0), np.full(12, 280 * UNIT))
        assert ratio("weighted-balance", instance) >= BEST_ONLINE > ratio("greedy", instance)


def test_theorem_3_1_weighted_balance_earns_76_percent_in_random_order_and_simpler_rules_do_not():
    rng = np.random.default_rng(0)
    examples = (
        each(2000, alpha) for each in (example_5_2, example_5_4) for alpha in (0.3, 0.55, 0.8)
    )
    instances = [each.shuffled(rng) for each in (upper_triangle(20, 200), *examples)]
    weighted, *simpler = (
        min(ratio(spec, instance) for instance in instances)
        for spec in ("weighted-balance", "greedy", "balance")
    )
    assert weighted >= 0.76 > max(simpler)


def test_weighted_balance_falls_short_in_random_order_as_mirrokni_et_al_found():
    mixed = example_5_2(5000, 0.48).shuffled(np.random.default_rng(0))
    assert ratio("weighted-balance", mixed) == pytest.approx(0.89, abs=0.01)
    assert ratio("weighted-balance", example_5_4(5000, 0.55)) == pytest.approx(0.81, abs=0.005)


@pytest.mark.parametrize(
    ("kinds", "budgets", "events"),
    [
        (np.eye(30, dtype=int) * 10, np.full(30, 10), 30),  # tight: each bid is a whole budget
        (np.eye(10, dtype=int) * 6, np.full(10, 10), 17),  # a second bid fits only in part
        (np.tri(12, dtype=int) * 7, np.full(12, 10), 18),
    ],
)
def test_greedy_with_remainders_meets_theorem_2_4_on_large_bids(kinds, budgets, events):
    rng, greedy = np.random.default_rng(0), make_allocator("greedy:remainder=true")
    expected = Instance(kinds, budgets).optimum(np.full(len(kinds), events / len(kinds)))
    days = (Instance(rng.choice(kinds, events), budgets) for _ in range(150))
    ratios = [day.earned_by(greedy) / expected for day in days]
    assert np.mean(ratios) >= BEST_ONLINE - 2 * np.std(ratios) / math.sqrt(len(ratios))


def test_without_remainders_greedy_can_miss_that_guarantee():
    instance = Instance(np.full((5, 1), 6), np.array([10]))
    assert ratio("greedy", instance) == pytest.approx(0.6)
    assert ratio("greedy:remainder=true", instance) == pytest.approx(1)
