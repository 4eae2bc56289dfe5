import math
from itertools import combinations

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from adalloc.online.facility_location import Costs, Placer, learn, lower_bound


def random_points(rng, count):
    """On a coarse grid, so that some coincide."""
    return [tuple(point) for point in rng.integers(8, size=(count, 2)).astype(float).tolist()]


def cost(costs, facilities, clients, demand=1):
    return costs.opening_cost * len(facilities) + demand * cdist(facilities, clients).min(0).sum()


def exact(costs, sites, clients, demand=1):
    sets = (chosen for size in range(len(sites)) for chosen in combinations(sites, size + 1))
    return min(cost(costs, chosen, clients, demand) for chosen in sets)


@pytest.mark.parametrize("seed", range(10))
def test_the_samples_facilities_cost_at_most_three_times_the_best(seed):
    rng = np.random.default_rng(seed)
    towns = np.repeat([(0, 0), (300, 0)], 5, axis=0)
    costs, sample = Costs(rng.uniform(30, 90)), list(map(tuple, towns + rng.random((10, 2))))
    bound = 3 * exact(costs, sample, sample, 4)
    assert cost(costs, learn(costs, sample, 0.25), sample, 4) <= bound
    assert min(cost(costs, each, sample, 4) for each in (sample, sample[:1])) > bound


@pytest.mark.parametrize("seed", range(10))
def test_the_lower_bound_is_below_the_exact_optimum_and_near_it(seed):
    rng = np.random.default_rng(seed)
    costs, points = Costs(rng.uniform(1, 20)), random_points(rng, 9)
    best = exact(costs, points, points[3:])
    assert 0.7 * best <= lower_bound(costs, points[3:], points[:3]) <= best + 1e-9


@pytest.mark.parametrize("seed", range(5))
def test_each_client_uses_the_nearest_open_facility_and_all_is_paid_for(seed):
    rng, costs = np.random.default_rng(seed), Costs(6)
    facilities = learn(costs, random_points(rng, seed), 0.2)
    placer, travel = Placer(costs, facilities, rng), 0
    for client in random_points(rng, 30):
        service = placer.serve(client)
        facilities = facilities + [client] * service.opened
        assert service.facility in facilities
        assert math.dist(client, service.facility) == pytest.approx(
            cdist(facilities, [client]).min()
        )
        travel += math.dist(client, service.facility)
    assert placer.cost == pytest.approx(6 * len(facilities) + travel)


def test_a_facility_opens_with_chance_distance_over_cost():
    rng = np.random.default_rng(0)
    opened = sum(Placer(Costs(20), [(0, 0)], rng).serve((3, 4)).opened for _ in range(1000))
    assert opened == pytest.approx(250, abs=45)


def test_the_cost_is_within_log_one_over_p_of_the_optimum_where_meyersons_alone_is_not():
    # Each group is six times nearer to one spot, and just large enough to open a facility there.
    costs, rng = Costs(1), np.random.default_rng(0)
    counts = [1, *(6**level for level in range(5))]
    points = np.repeat([(6.0**-level, 0) for level in range(6)], counts, axis=0)
    best = exact(costs, list(np.unique(points, axis=0)), points)

    def run(fraction):
        sampled = rng.random(len(points)) < fraction
        placer = Placer(costs, learn(costs, points[sampled].tolist(), fraction), rng)
        for point in points[~sampled].tolist():
            placer.serve(point)
        return placer.cost

    with_sample, alone = (np.mean([run(fraction) for _ in range(6)]) for fraction in (0.5, 0))
    assert with_sample <= (1 + math.log(2)) * best < alone / 1.3
