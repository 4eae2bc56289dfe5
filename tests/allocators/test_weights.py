import math

import numpy as np
import pytest
from scipy.optimize import linprog

from adalloc.allocators import weights
from adalloc.allocators.weights import Demand


def random_rows(rng, candidates, count):
    popularity = rng.dirichlet(np.ones(candidates))
    return [
        (rng.choice(candidates, rng.integers(1, 4), replace=False, p=popularity).tolist(), size)
        for size in rng.uniform(1, 9, count)
    ]


def most_that_fits(demand, capacity):
    entries = np.arange(len(demand.uses))
    matrix = np.zeros((demand.arrivals + len(capacity), len(entries)))
    matrix[np.repeat(np.arange(demand.arrivals), np.diff(demand.starts)), entries] = 1
    matrix[demand.arrivals + demand.candidates, entries] = demand.uses
    return -linprog(-demand.uses, matrix, np.r_[np.ones(demand.arrivals), capacity]).fun


def split(log_weights):
    count = len(log_weights)
    shares = np.empty(count)
    weights.fill_shares(np.array(log_weights), np.arange(count), 0, count, shares)
    return shares


def test_shares_follow_weights_too_small_for_a_float():
    assert split([-5000.0, -5000 + math.log(3), -np.inf]) == pytest.approx([0.25, 0.75, 0])


def test_an_arrival_with_every_candidate_shut_out_goes_nowhere():
    assert weights.draw(split([-np.inf, -np.inf]), 0, 2, 0.5) == -1


def test_draws_follow_the_shares_and_skip_zeros():
    shares = np.array([9, 0, 0.1, 0, 0.3, 0])
    drawn = [weights.draw(shares, 1, 6, uniform) for uniform in (np.arange(100) + 0.5) / 100]
    assert np.bincount(drawn).tolist() == [0, 0, 25, 0, 75]


def test_rows_with_the_same_candidates_merge_and_empty_rows_load_nothing():
    demand = Demand.of([([1, 0], 2), ([], 5), ([0, 1], 4), ([1], 1)])
    assert demand.arrivals == 3
    assert weights.loads(demand, np.log([2.0, 1.0])) == pytest.approx([4, 3])


@pytest.mark.parametrize("seed", range(10))
def test_learned_weights_fill_nearly_the_most_that_fits(seed):
    rng = np.random.default_rng(seed)
    demand, capacity = Demand.of(random_rows(rng, 6, 30)), rng.uniform(0, 50, 6)
    capacity[0] = 0
    load = weights.loads(demand, weights.learn_weights(demand, capacity, 0.02))
    assert np.minimum(load, capacity).sum() >= most_that_fits(demand, capacity) / 1.02**2


@pytest.mark.parametrize("seed", range(5))
def test_demand_that_fits_gets_the_weights_of_the_printed_algorithm(seed):
    rng = np.random.default_rng(seed)
    rows = random_rows(rng, 5, 12)

    def load(weight):
        total = np.zeros(5)
        for candidates, size in rows:
            total[candidates] += size * weight[candidates] / weight[candidates].sum()
        return total

    capacity, printed = load(rng.lognormal(0, 2, 5)) + 1e-9, np.ones(5)
    for _ in range(200):
        printed[load(printed) >= 1.2 * capacity] /= 1.2
    assert np.exp(weights.learn_weights(Demand.of(rows), capacity, 0.2)) == pytest.approx(printed)


def test_learn_and_load_meets_its_bound_where_equal_weights_do_not():
    kinds = Demand.of([(range(first, 8), 1) for first in range(8)])
    rng, epsilon, rounds = np.random.default_rng(0), 0.05, 200
    sample = kinds.take(np.arange(400_000) % 8)
    learned = weights.learn_from_mini_samples(
        sample, np.full(8, 50_000.0), epsilon, rng, rounds=rounds
    )
    assert weights.loads(kinds, learned).max() <= (1 + epsilon) ** 7
    assert weights.loads(kinds, np.zeros(8)).max() > 2.7


def test_learn_and_load_leaves_weights_alone_without_a_sample():
    rng = np.random.default_rng(0)
    learned = weights.learn_from_mini_samples(Demand.of([]), np.ones(2), 0.1, rng, rounds=5)
    assert learned.tolist() == [0, 0]


def test_learn_and_load_rounds_follow_the_theorem():
    assert weights.learn_and_load_rounds(20, 0.1) == 3861


def test_an_epsilon_out_of_range_is_refused():
    with pytest.raises(ValueError, match="epsilon"):
        weights.learn_weights(Demand.of([]), np.ones(2), 0)
