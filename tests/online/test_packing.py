import math
from itertools import compress, product

import numpy as np
import pytest
from msgspec.structs import replace
from scipy.optimize import linprog

from adalloc.online.objectives import Item, Reach, Sampled
from adalloc.online.packing import Budgets, Packer, Predictor, first_come, upper_bound

AUDIENCES = {"young": 5.0, "old": 8.0}


def random_items(rng, reach):
    def item():
        uses = {name: rng.uniform(0.1, 0.6) for name in rng.permutation(list("abc"))[:2].tolist()}
        reaches = {name: rng.uniform(0, 1) for name in AUDIENCES if reach}
        return Item(uses, rng.lognormal(), reaches)

    return [item() for _ in range(7)]


def worth(items):
    missed = {a: math.prod(1 - item.reaches.get(a, 0) for item in items) for a in AUDIENCES}
    return sum(item.value for item in items) + sum(AUDIENCES[a] * (1 - missed[a]) for a in missed)


def uses(items):
    return np.array([[item.uses.get(name, 0) for item in items] for name in "abc"])


def true_spread(items):
    """A gain lies between the item's own value and its worth alone."""
    most = max(worth([item]) / min(item.uses.values()) for item in items)
    return most / min(item.value / max(item.uses.values()) for item in items)


@pytest.mark.parametrize("reach", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_any_prediction_keeps_budgets_consistency_and_robustness(seed, reach):
    rng = np.random.default_rng(seed)
    items = random_items(rng, reach)
    setup = Budgets(dict.fromkeys("abc", 1.0), AUDIENCES, spread=true_spread(items), width=2)
    choices = list(product([False, True], repeat=len(items)))
    feasible = {c: worth(list(compress(items, c))) for c in choices if max(uses(items) @ c) <= 1}
    best = max(feasible.values())
    if not reach:
        best = -linprog([-item.value for item in items], uses(items), np.ones(3), bounds=(0, 1)).fun
        assert upper_bound(setup, items) == pytest.approx(best)
    assert upper_bound(setup, items) >= best - 1e-6

    for eta, prediction in product(
        [0.01, 0.3, 1], [*choices[::9], max(feasible, key=feasible.get)]
    ):
        packer = Packer(replace(setup, eta=eta))
        fractions = np.array(list(map(packer.decide, items, prediction)))
        assert min(fractions) >= 0 and max(fractions) <= 1
        assert max(uses(items) @ fractions) <= 1 + 1e-9
        assert packer.prediction_feasible == (prediction in feasible)
        assert packer.value >= feasible.get(prediction, 0) / (1 + eta) - 1e-9
        rate = math.log1p(2 * setup.spread / eta)
        assert packer.value >= best * eta / ((1 + eta) * (2 * rate + eta))


def test_the_closed_form_follows_the_papers_process_in_small_steps():
    items = random_items(np.random.default_rng(0), reach=False)
    setup = Budgets(dict.fromkeys("abc", 1.0), eta=0.5, spread=true_spread(items), width=2)
    packer, rate = Packer(setup), math.log1p(2 * setup.spread / 0.5)
    prices = dict.fromkeys("abc", 0.0)
    for item in items:
        inflated, taken = {name: use / 0.5 for name, use in item.uses.items()}, 0.0
        step = 2e-5 * item.value * rate
        while taken < 1 and sum(use * prices[name] for name, use in inflated.items()) <= item.value:
            taken += step / (item.value * rate)
            for name, use in inflated.items():
                prices[name] += step * (use * prices[name] / item.value + 1 / 2)
        assert packer.decide(item, False) == pytest.approx(taken / 1.5, abs=1e-3)


def test_values_beyond_the_stated_spread_still_keep_the_budget():
    packer = Packer(Budgets({"a": 1}, eta=1, spread=1))
    assert sum(packer.decide(Item({"a": 1}, 10.0**n), True) for n in range(10)) <= 1 + 1e-9


def test_prices_keep_the_robustness_where_each_run_of_items_is_worth_ten_times_the_last():
    setup = Budgets({"a": 1}, eta=1, spread=1e4)
    items = [Item({"a": 1}, 10**n) for n in range(5) for _ in range(20)]
    packer = Packer(setup)
    for item in items:
        packer.decide(item, False)
    assert packer.value >= 1e4 / (2 * (2 * math.log1p(1e4) + 1)) > first_come(setup, items)


def test_a_worthless_prediction_leaves_less_than_the_printed_robustness():
    packer, eta = Packer(Budgets({"a": 1}, eta=0.001, spread=1)), 0.001
    packer.decide(Item({"a": 1}, 0), True)
    packer.decide(Item({"a": 1}, 1), False)
    printed = 1 / ((1 + eta) * (2 * math.log1p(2 / eta) + 1))
    assert 0 < packer.value <= eta / (1 + eta) < printed


def test_reach_is_the_multilinear_extension_and_sampling_finds_it():
    rng = np.random.default_rng(0)
    items, fractions = random_items(rng, reach=True), rng.random(7)
    exact = sum(
        np.where(chosen, fractions, 1 - fractions).prod() * worth(list(compress(items, chosen)))
        for chosen in product([False, True], repeat=7)
    )
    reach = Reach(AUDIENCES)
    for item, fraction in zip(items, fractions, strict=True):
        reach.add(item, fraction)
    assert reach.value == pytest.approx(exact)

    setup = Budgets(dict.fromkeys("abc", 1.0), AUDIENCES, eta=1)
    known, black_box = Packer(setup), Packer(setup, lambda: Sampled(worth, rng, draws=1000))
    for item in items:
        assert black_box.decide(item, False) == pytest.approx(known.decide(item, False), abs=0.03)
    assert black_box.value == pytest.approx(known.value, rel=0.15)


def test_predictions_from_a_sample_pick_the_best_items_that_fit():
    rng, setup = np.random.default_rng(0), Budgets({"a": 200})
    sample, items = ([Item({"a": 1}, value) for value in rng.random(n)] for n in (2000, 1000))
    picked = list(filter(Predictor(setup, sample, scale=0.5).predict, items))
    assert len(picked) <= 200
    assert worth(picked) >= 0.9 * worth(sorted(items, key=lambda item: item.value)[-200:])


def test_items_worth_exactly_their_cost_are_picked_at_the_samples_rate():
    cheap, dear = Item({"a": 1}, 1), Item({"a": 1}, 5)
    predictor = Predictor(Budgets({"a": 150}), [cheap, dear], scale=100)
    picked = list(filter(predictor.predict, [cheap] * 100 + [dear] * 100))
    assert picked == [cheap] * 50 + [dear] * 100
