"""Load balancing: put each job on one of its machines, and keep the makespan low.

Each job is split in proportion to machine weights, and the split is rounded at random. The weights
come from stacked past instances (Lavastida, Moseley, Ravi and Xu, section 6 and Appendix G) or from
Learn-&-Load (Argue, Frieze, Gupta and Seiler, section 2 and Appendix D). With a large enough sample
of small jobs, the makespan is within 1 + O(ε) of the optimum in any order of arrival.

Departures. The stack's target is its own optimal makespan, which is at most the paper's sum of the
instances' optima. Learn-&-Load's printed rounds would leave a job or two to each mini-sample, so it
runs only as many as give each machine four jobs a round. So few rounds need long steps: ε is
2/√rounds unless given, and a weight falls once its load passes the optimum, not (1 + ε)^4 times it.
Weights start at the machines' speeds (Lemma D.1); the split of an instance into speed classes,
which only bounds the number of rounds, is left out.
"""

from collections.abc import Hashable, Sequence
from typing import Literal

import numpy as np

from adalloc.allocators import weights
from adalloc.allocators.weights import Demand
from adalloc.errors import InputError
from adalloc.model.arrays import Floats, starts_of
from adalloc.online import checks
from adalloc.online.comparison import Comparison, Figure
from adalloc.online.linear import Column, maximise

JOBS_PER_MACHINE_AND_ROUND = 4


class Job(checks.Record, frozen=True):
    machines: tuple[str, ...]
    size: float = 1.0

    def __post_init__(self) -> None:
        if not self.machines:
            raise InputError("the job has no machine to run on")
        checks.distinct("machine", self.machines)
        checks.positive("size", self.size)


class Cluster(checks.Record, frozen=True):
    speeds: dict[str, float]
    learner: Literal["stacked", "learn-and-load"] = "stacked"
    epsilon: float | None = None

    def __post_init__(self) -> None:
        if not self.speeds:
            raise InputError("speeds must name at least one machine")
        checks.all_positive("the speed", self.speeds)
        if self.epsilon is not None:
            checks.within("epsilon", self.epsilon, 0.001, 0.5)

    def check(self, job: Job) -> None:
        checks.known("machine", job.machines, self.speeds)


class Balancer:
    """Assigns jobs one at a time. `log_weights` follows the order of the cluster's machines."""

    def __init__(self, cluster: Cluster, log_weights: Floats, rng: np.random.Generator) -> None:
        self._cluster, self._log_weights, self._rng = cluster, log_weights, rng
        self._numbers = _numbers(cluster)
        self.loads = dict.fromkeys(cluster.speeds, 0.0)

    def assign(self, job: Job) -> str:
        self._cluster.check(job)
        machines = np.array([self._numbers[name] for name in job.machines])
        shares = np.empty(len(machines))
        weights.fill_shares(self._log_weights, machines, 0, len(machines), shares)
        chosen = job.machines[weights.draw(shares, 0, len(machines), self._rng.random())]
        self.loads[chosen] += job.size / self._cluster.speeds[chosen]
        return chosen

    @property
    def makespan(self) -> float:
        return max(self.loads.values())


def learn(cluster: Cluster, sample: Sequence[Job], rng: np.random.Generator) -> Floats:
    """Log weights by the cluster's learner. To stack past instances, join their jobs."""
    speeds = _speeds(cluster)
    capacity, initial = optimum(cluster, sample) * speeds, np.log(speeds)
    if cluster.learner == "stacked":
        stack = _merged(cluster, sample)
        return weights.learn_weights(stack, capacity, cluster.epsilon or 0.01, initial=initial)

    numbers = _numbers(cluster)
    widths = np.array([len(job.machines) for job in sample], dtype=np.int64)
    jobs = Demand(
        starts_of(widths),
        np.array([numbers[name] for job in sample for name in job.machines], dtype=np.int64),
        np.repeat([float(job.size) for job in sample], widths),
    )
    rounds = max(1, len(sample) // (JOBS_PER_MACHINE_AND_ROUND * len(speeds)))
    epsilon = cluster.epsilon or min(0.5, 2 / rounds**0.5)
    rounds = min(rounds, weights.learn_and_load_rounds(len(speeds), epsilon))
    return weights.learn_from_mini_samples(
        jobs, capacity, epsilon, rng, rounds=rounds, slack=0, initial=initial
    )


def fractional_makespan(cluster: Cluster, log_weights: Floats, jobs: Sequence[Job]) -> float:
    """The makespan before rounding."""
    return float((weights.loads(_merged(cluster, jobs), log_weights) / _speeds(cluster)).max())


def least_loaded(cluster: Cluster, jobs: Sequence[Job]) -> float:
    """The makespan when each job goes to the machine that would finish it first."""
    loads = dict.fromkeys(cluster.speeds, 0.0)
    for job in jobs:
        finish, chosen = min((loads[m] + job.size / cluster.speeds[m], m) for m in job.machines)
        loads[chosen] = finish
    return max(loads.values())


def optimum(cluster: Cluster, jobs: Sequence[Job]) -> float:
    """The least makespan if jobs could be split: a lower bound on any assignment."""
    demand, speeds = _merged(cluster, jobs), _speeds(cluster)
    kinds = np.repeat(np.arange(demand.arrivals), np.diff(demand.starts)).tolist()
    # HiGHS's tolerances are absolute, so it is given sizes and speeds near 1 whatever their units.
    size_unit, speed_unit = float(demand.uses.max(initial=0)), float(np.median(speeds))
    work: dict[Hashable, float] = {
        ("kind", kind): -size / size_unit for kind, size in zip(kinds, demand.uses, strict=True)
    }
    makespan = Column(-1, dict(enumerate((-speeds / speed_unit).tolist())))
    placements = [
        Column(0, {("kind", kind): -1, machine: 1})
        for kind, machine in zip(kinds, demand.candidates.tolist(), strict=True)
    ]
    return abs(maximise([makespan, *placements], work).value) * size_unit / speed_unit


def compare(
    cluster: Cluster, sample: Sequence[Job], jobs: Sequence[Job], rng: np.random.Generator
) -> Comparison:
    log_weights = learn(cluster, sample, rng)
    balancer = Balancer(cluster, log_weights, rng)
    decisions = [balancer.assign(job) for job in jobs]
    return Comparison(
        "makespan",
        "lower",
        Figure(f"{cluster.learner} weights", balancer.makespan),
        Figure("least loaded machine", least_loaded(cluster, jobs)),
        Figure("fractional optimum", optimum(cluster, jobs)),
        decisions,
        (Figure("weights before rounding", fractional_makespan(cluster, log_weights, jobs)),),
    )


def _numbers(cluster: Cluster) -> dict[str, int]:
    return {name: number for number, name in enumerate(cluster.speeds)}


def _speeds(cluster: Cluster) -> Floats:
    return np.array(list(cluster.speeds.values()), dtype=np.float64)


def _merged(cluster: Cluster, jobs: Sequence[Job]) -> Demand:
    numbers = _numbers(cluster)
    for job in jobs:
        cluster.check(job)
    return Demand.of(([numbers[name] for name in job.machines], job.size) for job in jobs)
