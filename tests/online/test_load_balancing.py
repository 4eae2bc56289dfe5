import math
from itertools import combinations, product

import numpy as np
import pytest

from adalloc.errors import InputError
from adalloc.online.load_balancing import (
    Balancer,
    Cluster,
    Job,
    fractional_makespan,
    learn,
    least_loaded,
    optimum,
)


def random_instance(seed, jobs=8):
    rng = np.random.default_rng(seed)
    cluster = Cluster({name: rng.lognormal() for name in "abcd"}, epsilon=0.02)
    choices = (rng.choice(list("abcd"), rng.integers(1, 4), replace=False) for _ in range(jobs))
    return rng, cluster, [Job(tuple(names.tolist()), rng.uniform(0.1, 1)) for names in choices]


def densest_set(cluster, jobs):
    """The exact fractional optimum: the most work per speed that some set of machines must do."""
    return max(
        sum(job.size for job in jobs if set(job.machines) <= set(chosen))
        / sum(cluster.speeds[name] for name in chosen)
        for size in range(1, len(cluster.speeds) + 1)
        for chosen in combinations(cluster.speeds, size)
    )


@pytest.mark.parametrize("seed", range(10))
def test_weights_balance_their_own_instance_within_epsilon(seed):
    rng, cluster, jobs = random_instance(seed)
    best = densest_set(cluster, jobs)
    assert optimum(cluster, jobs) == pytest.approx(best)
    assert fractional_makespan(cluster, learn(cluster, jobs, rng), jobs) <= 1.02 * best


@pytest.mark.parametrize("seed", range(10))
def test_weights_lose_at_most_the_squared_change_of_instance(seed):
    rng, cluster, jobs = random_instance(seed)
    changed = [Job(job.machines, job.size * 1.03 ** rng.choice([-1, 1])) for job in jobs]
    makespan = fractional_makespan(cluster, learn(cluster, jobs, rng), changed)
    assert makespan <= 1.02**2 * 1.03**2 * densest_set(cluster, changed)


@pytest.mark.parametrize("seed", range(5))
def test_each_job_lands_on_one_of_its_machines(seed):
    rng, cluster, jobs = random_instance(seed, jobs=6)

    def makespan(machines):
        placed = list(zip(jobs, machines, strict=True))
        return max(
            sum(job.size for job, on in placed if on == name) / speed
            for name, speed in cluster.speeds.items()
        )

    balancer = Balancer(cluster, learn(cluster, jobs, rng), rng)
    chosen = tuple(balancer.assign(job) for job in jobs)
    assignments = list(product(*(job.machines for job in jobs)))
    assert chosen in assignments
    assert balancer.makespan == pytest.approx(makespan(chosen))
    assert optimum(cluster, jobs) <= min(map(makespan, assignments)) + 1e-9


@pytest.mark.parametrize("learner", ["stacked", "learn-and-load"])
def test_a_sample_beats_the_order_that_defeats_least_loaded(learner):
    rng, names = np.random.default_rng(0), "abcdefgh"
    cluster = Cluster(dict.fromkeys(names, 1.0), learner)
    kinds = [Job(tuple(names[first:])) for first in range(8)]
    jobs = [kind for kind in kinds for _ in range(1000)]
    log_weights = learn(cluster, [kinds[n] for n in rng.integers(8, size=16_000)], rng)
    balancer = Balancer(cluster, log_weights, rng)
    for job in jobs:
        balancer.assign(job)

    fractional = fractional_makespan(cluster, log_weights, jobs)
    best = 1000 * densest_set(cluster, kinds)
    assert fractional <= 1.2 * best
    assert balancer.makespan <= fractional + math.sqrt(3 * fractional * math.log(8 / 0.01))
    assert least_loaded(cluster, jobs) > 2.7 * best


@pytest.mark.parametrize("learner", ["stacked", "learn-and-load"])
def test_with_no_sample_jobs_are_split_by_speed(learner):
    cluster = Cluster({"slow": 1, "fast": 3}, learner)
    log_weights = learn(cluster, [], np.random.default_rng(0))
    assert fractional_makespan(cluster, log_weights, [Job(("slow", "fast"), 8)]) == pytest.approx(2)


def test_a_job_built_in_code_is_checked_too():
    with pytest.raises(InputError, match="no machine"):
        Job(())
    with pytest.raises(InputError, match="machine 'b' is not in the setup"):
        Balancer(Cluster({"a": 1}), np.zeros(1), np.random.default_rng(0)).assign(Job(("b",)))


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_the_optimum_does_not_depend_on_units(unit):
    for seed in range(10):
        _, cluster, jobs = random_instance(seed)
        scaled = Cluster({name: speed * unit for name, speed in cluster.speeds.items()})
        resized = [Job(job.machines, job.size * unit) for job in jobs]
        assert optimum(scaled, resized) == pytest.approx(densest_set(cluster, jobs))
