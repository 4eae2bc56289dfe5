"""Proportional weights: one number per candidate, and each arrival is split in proportion to them.

A candidate is a campaign, a machine or a node of a graph. Weights are kept as logarithms, because
the learners divide them thousands of times.

Sources: Lavastida, Moseley, Ravi and Xu, "Learnable and Instance-Robust Predictions for Online
Matching, Flows and Load Balancing" (Algorithm 5); Argue, Frieze, Gupta and Seiler,
"Learning from a Sample in Online Algorithms" (Algorithms 1 and 2). Their guarantees assume that an
arrival uses the same amount whichever candidate takes it. Unequal uses are allowed here, and the
learners then even out loads without regard to value.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np

from adalloc.compiled import compiled, compiled_in_place
from adalloc.model.arrays import Flags, Floats, Ints, starts_of


class Demand(NamedTuple):
    """Arrivals in CSR form: arrival `i` owns the entries from `starts[i]` to `starts[i + 1]`.

    `uses` is how much of the entry's candidate the whole arrival would take: 1, a job's size or a
    bid, times the number of arrivals that the row stands for.
    """

    starts: Ints
    candidates: Ints
    uses: Floats

    @classmethod
    def of(cls, rows: Iterable[tuple[Sequence[int], float]]) -> Self:
        """Build from (candidates, size) pairs, merging the rows that list the same candidates."""
        sizes: dict[tuple[int, ...], float] = {}
        for candidates, size in rows:
            kind = tuple(sorted(set(candidates)))
            sizes[kind] = sizes.get(kind, 0.0) + size
        widths = np.array([len(kind) for kind in sizes], dtype=np.int64)
        return cls(
            starts_of(widths),
            np.array([candidate for kind in sizes for candidate in kind], dtype=np.int64),
            np.repeat(np.array(list(sizes.values()), dtype=np.float64), widths),
        )

    @property
    def arrivals(self) -> int:
        return len(self.starts) - 1

    def take(self, rows: Ints) -> Self:
        """The given arrivals, in the given order."""
        widths = self.starts[rows + 1] - self.starts[rows]
        starts = starts_of(widths)
        entries = np.repeat(self.starts[rows] - starts[:-1], widths) + np.arange(starts[-1])
        return type(self)(starts, self.candidates[entries], self.uses[entries])


@compiled_in_place
def fill_shares(
    log_weights: Floats, candidates: Ints, start: int, end: int, shares: Floats
) -> None:
    """Write one arrival's split to `shares[start:end]`.

    A log weight of −inf shuts a candidate out. If all are shut out, every share is zero.
    """
    heaviest = -np.inf
    for entry in range(start, end):
        heaviest = max(heaviest, log_weights[candidates[entry]])
    total = 0.0
    for entry in range(start, end):
        log_weight = log_weights[candidates[entry]]
        shares[entry] = math.exp(log_weight - heaviest) if log_weight > -np.inf else 0.0
        total += shares[entry]
    if total > 0:
        for entry in range(start, end):
            shares[entry] /= total


@compiled_in_place
def draw(shares: Floats, start: int, end: int, uniform: float) -> int:
    """Round a split: pick an entry in proportion to its share, or −1 if every share is zero.

    `uniform` lies in [0, 1). The shares need not sum to one, so a caller may zero those that
    do not fit.
    """
    total = 0.0
    for entry in range(start, end):
        total += shares[entry]
    chosen, rest = -1, uniform * total
    for entry in range(start, end):
        if shares[entry] > 0 and rest >= 0:
            chosen = entry
            rest -= shares[entry]
    return chosen


def loads(demand: Demand, log_weights: Floats) -> Floats:
    """What each candidate receives when every arrival is split by the weights."""
    return _spread(demand, log_weights, np.empty(len(demand.uses)), np.zeros(len(log_weights)))


def split(demand: Demand, log_weights: Floats) -> Floats:
    """By entry: its share of its arrival."""
    shares = np.empty(len(demand.uses))
    _spread(demand, log_weights, shares, np.zeros(len(log_weights)))
    return shares


def learn_weights(
    demand: Demand, capacity: Floats, epsilon: float, *, initial: Floats | None = None
) -> Floats:
    """Log weights that fill (1 − O(ε)) of the most that fits: Lavastida et al., Algorithm 5.

    Each round divides by 1 + ε the weight of every candidate loaded beyond (1 + ε) × capacity.
    The paper runs 2 ln(n/ε) / ε² rounds. This stops sooner once no candidate is overloaded, or the
    overloaded ones hold next to nothing that others could take: the cut that its proof looks for.
    """
    log_weights = _starting_weights(capacity, epsilon, initial)
    shares = np.empty(len(demand.uses))
    for _ in range(math.ceil(2 * math.log(max(len(capacity), 2) / epsilon) / epsilon**2)):
        load = _spread(demand, log_weights, shares, np.zeros(len(capacity)))
        overloaded = load > (1 + epsilon) * capacity
        negligible = 0.01 * epsilon * capacity[overloaded].sum() + 1e-12 * load.sum()
        if _movable(demand, shares, overloaded) <= negligible:
            break
        log_weights[overloaded] -= math.log1p(epsilon)
    return log_weights


def learn_from_mini_samples(
    sample: Demand,
    capacity: Floats,
    epsilon: float,
    rng: np.random.Generator,
    *,
    rounds: int,
    slack: float = 4,
    initial: Floats | None = None,
) -> Floats:
    """Log weights by Learn-&-Load: Argue et al., Algorithms 1 and 2.

    The sample is dealt at random into `rounds` parts, so it needs one row per arrival, not merged
    rows. Each round estimates the loads from a fresh part, and divides by 1 + ε every weight whose
    load passes (1 + ε)^slack × capacity. `capacity` is on the scale of the whole sample; in the
    paper it is the sample's optimal makespan. With `learn_and_load_rounds` rounds, the paper's
    slack of 4 and estimates within 1 + ε, no load ends above (1 + ε)^7 × capacity.
    """
    log_weights = _starting_weights(capacity, epsilon, initial)
    ceiling = (1 + epsilon) ** slack * capacity
    parts = max(1, min(rounds, sample.arrivals))
    for rows in np.array_split(rng.permutation(sample.arrivals), parts):
        load = loads(sample.take(rows), log_weights)
        log_weights[load * sample.arrivals > ceiling * len(rows)] -= math.log1p(epsilon)
    return log_weights


def learn_and_load_rounds(candidates: int, epsilon: float) -> int:
    """The rounds that Argue et al.'s Theorem 2.3 asks for: 3,861 for 20 machines at ε = 0.1."""
    gap = math.log(2 * candidates / epsilon) / math.log1p(epsilon)
    return 1 + math.ceil(gap * math.log(candidates) / math.log1p(epsilon / 2))


def _starting_weights(capacity: Floats, epsilon: float, initial: Floats | None) -> Floats:
    if not 0 < epsilon < 1:
        raise ValueError(f"epsilon must lie between 0 and 1, not {epsilon}")
    return np.zeros(len(capacity)) if initial is None else initial.astype(np.float64)


@compiled
def _spread(demand: Demand, log_weights: Floats, shares: Floats, load: Floats) -> Floats:
    starts, candidates, uses = demand
    for row in range(len(starts) - 1):
        fill_shares(log_weights, candidates, starts[row], starts[row + 1], shares)
    for entry in range(len(candidates)):
        load[candidates[entry]] += uses[entry] * shares[entry]
    return load


@compiled
def _movable(demand: Demand, shares: Floats, overloaded: Flags) -> float:
    """The load on overloaded candidates from arrivals that have some other candidate."""
    starts, candidates, uses = demand
    movable = 0.0
    for row in range(len(starts) - 1):
        held, has_other = 0.0, False
        for entry in range(starts[row], starts[row + 1]):
            if overloaded[candidates[entry]]:
                held += uses[entry] * shares[entry]
            else:
                has_other = True
        if has_other:
            movable += held
    return movable
