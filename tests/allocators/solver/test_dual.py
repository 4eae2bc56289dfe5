"""The smoothed dual against HiGHS, on small problems with every kind of limit."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog

from adalloc.allocators.solver.dual import Bids, Problem, certify, shares, solve
from adalloc.model.arrays import starts_of
from adalloc.trainer.traffic import merged

seeds = st.integers(0, 2**32)


def random_problem(seed):
    """Limits on money or wins, of one column or shared, and from zero to out of reach."""
    rng = np.random.default_rng(seed)
    events, columns, limits = rng.integers(1, 60), rng.integers(1, 6), rng.integers(1, 7)
    offered = rng.random((events, columns)) < 0.6
    offered[0, 0] = True
    column = np.nonzero(offered)[1].copy()
    price = rng.integers(rng.choice([3, 1000]), size=len(column)) * 100
    bids = Bids(rng.uniform(0.5, 3, events), starts_of(offered.sum(axis=1)), column, price)
    counted = rng.random(limits) < 0.4
    uses = np.zeros((limits, columns, 2))
    uses[np.arange(limits), :, counted.astype(int)] = rng.random((limits, columns)) < 0.4
    size = rng.choice([0, 0.1, 0.3, 0.6, 9], limits) * events * np.where(counted, 1, price.mean())
    bonus = rng.choice([0.0, 0.0, 500.0], columns)
    return Problem([bids], bonus, sparse.csr_array(uses.reshape(limits, -1)), size)


def optimum(problem):
    (bids,), uses = problem.parts, problem.uses.toarray()
    event = np.repeat(np.arange(len(bids.weight)), np.diff(bids.starts))
    once = event == np.arange(len(bids.weight))[:, None]
    drawn = uses[:, 2 * bids.column] * bids.price + uses[:, 2 * bids.column + 1]
    value = bids.price + problem.bonus[bids.column]
    return -linprog(-value, np.vstack([once, drawn]), np.append(bids.weight, problem.limit)).fun


@settings(max_examples=150)
@given(seeds, st.sampled_from([1, 5, 100]))
def test_the_optimum_lies_between_value_and_bound_however_early_the_solver_stops(seed, steps):
    problem = random_problem(seed)
    solution, best = solve(problem, steps=steps), optimum(problem)
    assert solution.value <= best * (1 + 1e-9) + 1e-6
    assert solution.bound >= best * (1 - 1e-9) - 1e-6


@settings(max_examples=150)
@given(seeds, st.sampled_from([0, 0.3, 1, 1000]))
def test_the_bound_is_never_below_the_optimum_at_any_prices(seed, scale):
    problem = random_problem(seed)
    price = np.random.default_rng(seed).exponential(scale, len(problem.limit))
    assert certify(problem, price, 0.01).bound >= optimum(problem) * (1 - 1e-9) - 1e-6


@settings(max_examples=100)
@given(seeds)
def test_the_bound_comes_within_a_thousandth_of_the_optimum(seed):
    problem = random_problem(seed)
    assert solve(problem).bound == pytest.approx(optimum(problem), rel=1e-3, abs=1)


@settings(max_examples=50)
@given(seeds)
def test_merging_like_impressions_leaves_the_optimum_alone(seed):
    problem = random_problem(seed)
    fewer = replace(problem, parts=[merged(*problem.parts)])
    assert optimum(fewer) == pytest.approx(optimum(problem))


def test_equal_bids_are_shared_so_as_to_fill_each_limit():
    bids = Bids(np.array([100.0]), np.array([0, 2]), np.array([0, 1]), np.array([10, 10]))
    money = sparse.csr_array([[1.0, 0, 0, 0], [0, 0, 1, 0]])
    problem = Problem([bids], np.zeros(2), money, np.array([200.0, 700.0]))
    price = solve(problem, smoothings=(0.1, 0.02)).price
    assert shares(problem, bids, price, 0.02) == pytest.approx([0.2, 0.7], abs=0.002)


@pytest.mark.parametrize("cost", ["displacement_cost", "lowest price"])
def test_a_cost_beside_the_prices_does_not_pass_for_convergence(cost):
    price = np.arange(1000, 2000)
    bids = Bids(np.ones(1000), np.arange(1001), np.zeros(1000, np.int64), price)
    problem = Problem(
        [bids], np.zeros(1), sparse.csr_array([[0.0, 1]] * 2), np.array([900.0, 5000])
    )
    if cost == "displacement_cost":
        problem = replace(problem, parts=[bids._replace(displacement_cost=np.full(1000, 300.0))])
    else:
        problem = replace(problem, lowest=np.array([0, -300.0]))
    solution = solve(problem)
    assert solution.value <= solution.bound
    assert shares(problem, problem.parts[0], solution.price, 0.0002).sum() == pytest.approx(
        900, 0.01
    )
