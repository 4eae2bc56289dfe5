"""Exponential potentials, in logarithms because their powers overflow a float.

Source: Devanur, Jain, Sivan and Wilkens, "Near Optimal Online Algorithms and Fast Approximation
Algorithms for Resource Allocation Problems". Each limit has a cost φ and each kind of profit a
reward ψ. They are the slopes of Chernoff bounds on passing the limit and on missing the profit
target, and a request takes the option with the least Σ use × φ − Σ profit × ψ, if that is negative.

The paper's five algorithms differ only in what they pass to these functions. For a capacity c, an
optimum W, m requests and a stage or sample of t requests:

    Algorithm   limit            mean use         target           mean profit
    1           c                c / (1+ε)m       W(1−ε)/(1+ε)     W / (1+ε)m
    2 and 5     (1+ε) c t/m      c / m            (1−ε) W t/m      W / m
    3           as in 1          as in 1          as in 1          W(t) / (1+ε)m
    4           as in 1          c(t) / (1+ε)     as in 1          W(t) / (1+ε)

`unit` is the most that one request can use or earn: γc, γW or w_max. Algorithms 1, 3, 4 and 5 print
φ and ψ without their common factor ε/γ, which changes no choice. Algorithm 2 prints a mean profit
of w_max / γm; its proof needs a lower bound on W / m, so pass the stage's estimate of that.

Nothing here keeps state: a potential is a function of the totals so far.
"""

import math

from adalloc.compiled import compiled_in_place

LARGEST_LOG_PRICE = 600.0  # leaves room to multiply by a use and to add up a path or bundle
LARGEST_EPSILON = 0.5  # the stage formulas pass 1 on small instances, where (1 − ε)^x means nothing


@compiled_in_place
def cost_drift(requests: float, mean_use: float, unit: float, epsilon: float) -> float:
    """What the `requests` after this one add to a log cost. Sum by bucket if the mean varies."""
    return requests * math.log1p(epsilon * mean_use / unit)


@compiled_in_place
def reward_drift(requests: float, mean_profit: float, unit: float, epsilon: float) -> float:
    """What the `requests` after this one add to a log reward. Sum by bucket if the mean varies."""
    return requests * math.log1p(-epsilon * min(mean_profit / unit, 1.0))


@compiled_in_place
def log_cost(used: float, limit: float, unit: float, epsilon: float, drift: float) -> float:
    """log φ: it rises as the resource is used, and falls as requests pass."""
    return math.log(epsilon / unit) + (used - limit) / unit * math.log1p(epsilon) + drift


@compiled_in_place
def log_reward(earned: float, target: float, unit: float, epsilon: float, drift: float) -> float:
    """log ψ: it falls as profit is earned, and rises as requests pass."""
    return math.log(epsilon / unit) + (earned - target) / unit * math.log1p(-epsilon) + drift


@compiled_in_place
def price(cost: float, reward: float) -> float:
    """φ / ψ from their logarithms: the price of one unit of a resource in profit. Always finite."""
    return math.exp(min(cost - reward, LARGEST_LOG_PRICE))


@compiled_in_place
def cost_epsilon(unit: float, mean_total: float, bounds: int, failure: float) -> float:
    """Algorithm 2's ε_x: how far a stage that should use `mean_total` may overshoot it.

    `bounds` counts the limits and kinds of profit (2n), which share the chance `failure` (δ).
    """
    return min(math.sqrt(4 * unit * math.log(bounds / failure) / mean_total), LARGEST_EPSILON)


@compiled_in_place
def reward_epsilon(unit: float, mean_total: float, bounds: int, failure: float) -> float:
    """Algorithm 2's ε_y: how far a stage that should earn `mean_total` may fall short of it."""
    return min(math.sqrt(2 * unit * math.log(bounds / failure) / mean_total), LARGEST_EPSILON)


def stage_ends(requests: int, epsilon: float) -> list[int]:
    """Where Algorithm 2's stages end: at εm requests, which it only watches, then at each double.

    The last stage is cut short when 1/ε is not a power of two.
    """
    ends = [min(max(1, math.ceil(epsilon * requests)), requests)]
    while ends[-1] < requests:
        ends.append(min(2 * ends[-1], requests))
    return ends
