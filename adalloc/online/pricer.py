"""Prices for capped resources from Devanur, Jain, Sivan and Wilkens's potentials.

With a sample this is their Algorithm 1, with the optimum estimated from the sample. If requests are
independent draws from one distribution, and none uses or earns more than O(ε² / log(n/ε)) of a
capacity or of the optimum, it earns 1 − 2ε of the optimum with probability 1 − ε (Theorem 3.2).

Without a sample it has the stages of Algorithm 2: it only watches the first εm requests, and
estimates the optimum again whenever their number has doubled. The printed stage errors pass 1
unless capacities hold hundreds of requests, so each stage instead starts Algorithm 1 on all the
capacity and requests that remain, with an estimate from every request so far.

The largest use and value stand in for γc and γW, and are taken from the same requests.
"""

import math
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from adalloc.allocators.potentials import exponential
from adalloc.compiled import compiled
from adalloc.model.arrays import Floats
from adalloc.online.checks import SMALLEST

Request = TypeVar("Request")

WATCHED = 1 / 32  # the share of requests that is only watched, unless ε is given


class Estimate(NamedTuple):
    optimum: float
    largest_use: float
    largest_value: float


# From past requests, how many future ones each stands for, and the capacities.
Estimator = Callable[[Sequence[Request], float, Floats], Estimate]


class _Stage(NamedTuple):
    capacity: Floats
    requests: int
    estimate: Estimate
    epsilon: float


class Pricer(Generic[Request]):
    """Call `prices`, then `record`, once for each of about `horizon` requests.

    The default ε is √(γ ln(n + 1)) / 2, with γ the largest use over the median capacity.
    """

    def __init__(
        self,
        capacity: Floats,
        horizon: int,
        estimator: Estimator[Request],
        sample: Sequence[Request] = (),
        epsilon: float | None = None,
    ) -> None:
        self.room = capacity.astype(np.float64)
        self._horizon, self._estimator, self._epsilon = horizon, estimator, epsilon
        self._left = horizon
        self._earned = 0.0  # in this stage
        self._history: list[Request] = []
        self._replans = [] if sample else exponential.stage_ends(horizon, epsilon or WATCHED)[:-1]
        self._stage = self._plan(sample) if sample or not self._replans else None

    def prices(self) -> Floats:
        """The price in value of a unit of each resource. Infinite while only watching."""
        if self._stage is None:
            return np.full(len(self.room), np.inf)
        capacity, requests, estimate, epsilon = self._stage
        prices = np.zeros(len(capacity))
        if estimate.optimum > 0:
            progress = capacity - self.room, self._earned, max(self._left - 1, 0)
            _fill_prices(capacity, requests, *estimate, epsilon, *progress, prices)
        return prices

    def record(self, request: Request, resources: Sequence[int], use: float, value: float) -> None:
        """Note what a request used of each of `resources`, and earned. Refused ones count too."""
        for resource in resources:
            self.room[resource] -= use
        self._earned += value
        self._left -= 1
        if self._replans:
            self._history.append(request)
            if len(self._history) == self._replans[0]:
                del self._replans[0]
                self._stage, self._earned = self._plan(self._history), 0.0

    def _plan(self, past: Sequence[Request]) -> _Stage:
        capacity = np.maximum(self.room, SMALLEST)
        estimate = self._estimator(past, self._left / max(len(past), 1), capacity)
        granularity = estimate.largest_use / float(np.median(capacity))
        suited = math.sqrt(granularity * math.log1p(len(capacity))) / 2
        epsilon = self._epsilon or min(suited, exponential.LARGEST_EPSILON)
        return _Stage(capacity, self._left, Estimate(*map(float, estimate)), epsilon)


@compiled
def _fill_prices(
    capacity: Floats,
    requests: int,
    optimum: float,
    largest_use: float,
    largest_value: float,
    epsilon: float,
    used: Floats,
    earned: float,
    later: int,
    prices: Floats,
) -> None:
    pace = (1 + epsilon) * requests
    target = optimum * (1 - epsilon) / (1 + epsilon)
    drift = exponential.reward_drift(later, optimum / pace, largest_value, epsilon)
    reward = exponential.log_reward(earned, target, largest_value, epsilon, drift)
    for resource in range(len(capacity)):
        limit = capacity[resource]
        drift = exponential.cost_drift(later, limit / pace, largest_use, epsilon)
        cost = exponential.log_cost(used[resource], limit, largest_use, epsilon, drift)
        prices[resource] = exponential.price(cost, reward)
