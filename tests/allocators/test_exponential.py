import math

import numpy as np
import pytest

from adalloc.allocators.potentials import exponential
from adalloc.compiled import compiled_in_place


@compiled_in_place
def algorithm_1_price(used, earned, left, capacity, optimum, requests, gamma, epsilon):
    pace = (1 + epsilon) * requests
    use, profit = gamma * capacity, gamma * optimum
    drift = exponential.cost_drift(left, capacity / pace, use, epsilon)
    cost = exponential.log_cost(used, capacity, use, epsilon, drift)
    drift = exponential.reward_drift(left, optimum / pace, profit, epsilon)
    target = optimum * (1 - epsilon) / (1 + epsilon)
    return exponential.price(cost, exponential.log_reward(earned, target, profit, epsilon, drift))


@pytest.mark.parametrize("seed", range(5))
def test_a_compiled_loop_gets_the_printed_potentials(seed):
    rng = np.random.default_rng(seed)
    used, earned, s = rng.uniform(0, 50), rng.uniform(0, 80), int(rng.integers(200))
    c, w, m, gamma, e = 50.0, 80.0, 200, 0.02, 0.1
    step = e / ((1 + e) * gamma * m)
    phi = (1 + e) ** (used / (gamma * c) - 1 / gamma) * (1 + step) ** (m - s - 1) / c
    psi = (1 - e) ** (earned / (gamma * w) - (1 - e) / (gamma * (1 + e))) / w
    psi *= (1 - step) ** (m - s - 1)
    assert algorithm_1_price(used, earned, m - s - 1, c, w, m, gamma, e) == pytest.approx(phi / psi)


def test_prices_stay_finite_where_the_powers_overflow():
    assert 1e200 < algorithm_1_price(1e9, 1e9, 10**9, 1e9, 1e9, 10**9, 1e-9, 0.1) < math.inf
    assert algorithm_1_price(0.0, 0.0, 0, 1e9, 1e9, 10**9, 1e-9, 0.1) == 0


def test_prices_alone_keep_the_limit_and_earn_the_guarantee():
    requests, capacity, optimum, epsilon = 20_000, 5000.0, 4375.0, 0.1  # the top quarter of U(0, 1)
    used = earned = 0.0
    for seen, value in enumerate(np.random.default_rng(0).random(requests)):
        left = requests - seen - 1
        gamma = 1 / optimum
        if value > algorithm_1_price(
            used, earned, left, capacity, optimum, requests, gamma, epsilon
        ):
            used, earned = used + 1, earned + value
    assert used <= capacity
    assert earned >= (1 - 2 * epsilon) * optimum


def test_stage_errors_follow_the_chernoff_bounds_up_to_a_cap():
    assert math.exp(-(exponential.cost_epsilon(2.0, 1e4, 10, 0.1) ** 2) * 1e4 / 8) == pytest.approx(
        0.01
    )
    assert math.exp(
        -(exponential.reward_epsilon(2.0, 1e4, 10, 0.1) ** 2) * 1e4 / 4
    ) == pytest.approx(0.01)
    assert exponential.cost_epsilon(2.0, 0.0, 10, 0.1) == exponential.LARGEST_EPSILON


def test_stages_double_and_end_with_the_stream():
    assert exponential.stage_ends(800, 1 / 8) == [100, 200, 400, 800]
    assert exponential.stage_ends(100, 0.3) == [30, 60, 100]
    assert exponential.stage_ends(0, 0.1) == [0]
