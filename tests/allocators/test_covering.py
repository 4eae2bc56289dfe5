import math

import numpy as np
import pytest
from scipy.optimize import linprog

from adalloc.allocators.chance import scramble
from adalloc.allocators.covering import Program, try_sample
from benchmarks.paper_instances import batch_of

REQUESTS = 100_000
# Campaigns 0 and 1 share the budget of account 4, and campaigns 1 and 2 have their own.
ADVERTISER = np.array([4, 4, -1, -1])
CHARGED = np.vstack([np.eye(4), [1, 1, 0, 0]])


def random_program(seed):
    rng = np.random.default_rng(seed)
    bids = rng.integers(1, 6, (40, 4)) * (rng.random((40, 4)) < 0.5)
    budget = np.array([np.inf, 1, 1, np.inf, 2]) * rng.uniform(20_000, 60_000, 5)
    pool, goal = batch_of(bids), rng.uniform(10_000, 30_000, 4)
    return bids, Program(pool, REQUESTS, np.ones_like(pool.charge), goal, ADVERTISER, budget)


def most_deliverable(bids, program):
    """By HiGHS: the largest multiple of the goals that fits."""
    of_campaign, limited = np.tile(np.eye(4), len(bids)), np.isfinite(program.budget)
    supply = np.kron(np.eye(len(bids)), np.ones(4))
    spend = (CHARGED @ of_campaign * bids.ravel())[limited]
    multiple = np.concatenate([np.zeros(len(supply) + len(spend)), program.goal])
    matrix = np.column_stack(
        [np.vstack([supply, spend, -of_campaign * (bids.ravel() > 0)]), multiple]
    )
    limits = [*[REQUESTS / len(bids)] * len(bids), *program.budget[limited], *np.zeros(4)]
    return -linprog(np.append(np.zeros(bids.size), -1), matrix, limits).fun


def algorithm_5(bids, program, eps, draws, seed):
    m, c, d = REQUESTS, program.budget, program.goal
    gamma = max((1 / d).max(), (CHARGED[:, None, :] * bids / c[:, None, None]).max())
    up, down = 1 + eps / (m * gamma), 1 - eps / (m * gamma)
    phi = up ** (draws - 1) / (1 + eps) ** ((1 + eps) * draws / (m * gamma)) / c
    psi = down ** (draws - 1) / (1 - eps) ** ((1 - eps) * draws / (m * gamma)) / d
    used, earned = np.zeros(5), np.zeros(4)
    for s in range(draws):
        row = bids[scramble(scramble(seed) + s) % len(bids)]
        x, y = CHARGED * row, np.diag(row > 0)
        k = np.argmin(phi @ x - psi @ y)
        if phi @ x[:, k] < psi @ y[:, k]:
            used, earned = used + x[:, k], earned + y[:, k]
            phi = phi * (1 + eps) ** (x[:, k] / (gamma * c))
            psi = psi * (1 - eps) ** (y[:, k] / (gamma * d))
        phi, psi = phi / up, psi / down
    return used * m / draws, earned * m / draws


@pytest.mark.parametrize("seed", range(4))
def test_the_compiled_loop_is_algorithm_5(seed):
    bids, program = random_program(seed)
    trial = try_sample(program, 0.1, 2000, seed)
    spent, covered = algorithm_5(bids, program, 0.1, 2000, seed)
    assert trial.spent == pytest.approx(spent)
    assert trial.covered == pytest.approx(covered)


@pytest.mark.parametrize("seed", range(10))
def test_both_answers_of_theorem_2_5_are_right_at_the_edges_of_the_gap(seed):
    bids, program = random_program(seed)
    epsilon = 0.04
    slack = 3 * epsilon * (1 + epsilon)

    def answer(multiple):
        scaled = program._replace(goal=program.goal * multiple)
        return try_sample(
            scaled, epsilon, math.ceil(scaled.draws_for(epsilon, 0.01)), seed
        ).feasible

    assert answer(most_deliverable(bids, program))
    loosened = program._replace(budget=program.budget * (1 + slack))
    assert not answer(1.001 * most_deliverable(bids, loosened) / (1 - slack))
