"""Whether goals can be met within budgets, by serving a sample: Devanur et al.'s Algorithm 5.

It draws T = 4γm ln(n/δ) / ε² of the m requests, where γ is the most that one win is of a goal or a
budget and n counts both, and serves them by exponential potentials. It answers yes if every goal
is met to 1 − ε and every budget kept to 1 + ε, in proportion. With probability 1 − δ it answers yes
when the goals can be met, and no when they cannot even with a slack of 3ε(1 + ε) (Theorem 2.5).
"""

import math
from typing import NamedTuple

import numpy as np

from adalloc.allocators.chance import scramble
from adalloc.allocators.exponential import cost_drift, log_cost, log_reward, price, reward_drift
from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE


class Program(NamedTuple):
    """Every bid must be for a campaign with a goal above zero, and within its budgets."""

    pool: Batch
    requests: float  # how many the pool stands for
    covers: Ints  # by bid: what a win counts towards its campaign's goal
    goal: Floats  # by campaign
    advertiser: Ints
    budget: Floats  # by account, or inf

    @property
    def bid_sizes(self) -> Floats:
        """By bid: the largest share that it is of a goal or a budget."""
        campaign, budget = self.pool.campaign, np.append(self.budget, np.inf)
        tightest = np.maximum(np.minimum(budget[campaign], budget[self.advertiser[campaign]]), 1)
        return np.asarray(np.maximum(self.covers / self.goal[campaign], self.pool.use / tightest))

    def draws_for(self, epsilon: float, failure: float) -> float:
        bounds = max(np.count_nonzero(self.goal) + np.isfinite(self.budget).sum(), 1)
        gamma = float(self.bid_sizes.max(initial=0))
        return 4 * gamma * self.requests * math.log(bounds / failure) / epsilon**2


class Trial(NamedTuple):
    """What the sample came to, scaled up to all the requests."""

    wins: Floats  # by bid
    covered: Floats  # by campaign
    spent: Floats  # by account
    missed: Flags  # by campaign: under 1 − ε of its goal
    overspent: Flags  # by account: over 1 + ε of its budget

    @property
    def feasible(self) -> bool:
        return not (self.missed.any() or self.overspent.any())


class _State(NamedTuple):
    wins: Floats
    covered: Floats
    spent: Floats
    # Logarithms, without the drift that all share.
    rewards: Floats
    costs: Floats


def try_sample(program: Program, epsilon: float, draws: int, seed: int) -> Trial:
    campaigns, accounts = len(program.goal), len(program.budget)
    state = _State(*map(np.zeros, (len(program.covers), campaigns, accounts, campaigns, accounts)))
    if draws:
        _serve(program, state, float(program.bid_sizes.max()), epsilon, draws, seed)
    wins, covered, spent = (each * program.requests / max(draws, 1) for each in state[:3])
    missed = covered < (1 - epsilon) * program.goal
    return Trial(wins, covered, spent, missed, spent > (1 + epsilon) * program.budget)


@compiled_in_place
def _serve(
    program: Program, state: _State, gamma: float, epsilon: float, draws: int, seed: int
) -> None:
    pool, requests, covers, goal, advertiser, budget = program
    wins, covered, spent, rewards, costs = state
    share, stream = draws / requests, scramble(seed)
    # Relative to its own size, every budget and every goal drifts alike.
    cost_step = cost_drift(1.0, 1 / requests, gamma, epsilon)
    reward_step = reward_drift(1.0, 1 / requests, gamma, epsilon)
    for account in range(len(budget)):
        costs[account] = _cost(0.0, budget[account], share, gamma, epsilon)
    for campaign in range(len(goal)):
        rewards[campaign] = _reward(0.0, goal[campaign], share, gamma, epsilon)

    for draw in range(draws):
        event, to_come = scramble(stream + draw) % len(pool.time), draws - draw - 1
        best, best_score = NONE, -math.inf
        for bid in range(pool.starts[event], pool.starts[event + 1]):
            campaign, surplus = pool.campaign[bid], float(covers[bid])
            reward = rewards[campaign] + to_come * reward_step
            if reward + (surplus - 1) <= best_score:  # ln x ≤ x − 1 spares most logarithms
                continue
            for account in (campaign, advertiser[campaign]):
                if account != NONE and costs[account] > -math.inf:
                    surplus -= pool.use[bid] * price(costs[account] + to_come * cost_step, reward)
            score = reward + math.log(surplus) if surplus > 0 else -math.inf
            if score > best_score:
                best, best_score = bid, score
        if best == NONE:
            continue
        campaign = pool.campaign[best]
        wins[best] += 1
        covered[campaign] += covers[best]
        rewards[campaign] = _reward(covered[campaign], goal[campaign], share, gamma, epsilon)
        for account in (campaign, advertiser[campaign]):
            if account != NONE:
                spent[account] += pool.use[best]
                costs[account] = _cost(spent[account], budget[account], share, gamma, epsilon)


@compiled_in_place
def _cost(spent: float, budget: float, share: float, gamma: float, epsilon: float) -> float:
    if not 0 < budget < math.inf:
        return -math.inf
    return log_cost(spent, (1 + epsilon) * share * budget, gamma * budget, epsilon, 0.0)


@compiled_in_place
def _reward(covered: float, goal: float, share: float, gamma: float, epsilon: float) -> float:
    if goal == 0:
        return -math.inf
    return log_reward(covered, (1 - epsilon) * share * goal, gamma * goal, epsilon, 0.0)
