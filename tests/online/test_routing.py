from collections import Counter
from itertools import combinations, pairwise, permutations

import numpy as np
import pytest
from scipy.optimize import linprog

from adalloc.online.routing import Network, Request, Router, fewest_hops, optimum


def random_instance(seed, capacity, directed=False, epsilon=None):
    rng = np.random.default_rng(seed)
    pairs = [pair for pair in combinations("abcd", 2) if pair != ("a", "d")]
    links = tuple((*pair, capacity * rng.uniform(1, 2)) for pair in pairs)
    kinds = [
        Request(*pair, int(rng.integers(1, 3)), rng.uniform(1, 9))
        for pair in permutations("abcd", 2)
    ]
    return Network(links, directed, epsilon), lambda n: [kinds[k] for k in rng.integers(12, size=n)]


def links_along(network, path):
    """The links of a path, with None for any step that has no link."""
    key = tuple if network.directed else frozenset
    numbers = {key(link[:2]): number for number, link in enumerate(network.links)}
    return [numbers.get(key(step)) for step in pairwise(path)]


def best_over_all_paths(network, requests):
    kinds, values, columns = Counter(requests), [], []
    for number, kind in enumerate(kinds):
        between = set("abcd") - {kind.source, kind.target}
        for middle in (m for size in range(3) for m in permutations(between, size)):
            links = links_along(network, [kind.source, *middle, kind.target])
            if None not in links:
                column = np.zeros(5 + len(kinds))
                column[links], column[5 + number] = kind.bandwidth, 1
                columns.append(column)
                values.append(-kind.value)
    return -linprog(values, np.transpose(columns), [*network.capacities(), *kinds.values()]).fun


@pytest.mark.parametrize("sample", [0, 20])
@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_paths_are_real_and_links_hold_even_past_the_horizon(seed, directed, sample):
    network, draw = random_instance(seed, 4, directed)
    requests, load, value = draw(80), np.zeros(5), 0
    router = Router(network, 40, draw(sample))
    for request in requests:
        if path := router.route(request):
            assert (path[0], path[-1]) == (request.source, request.target)
            assert None not in links_along(network, path)
            load[links_along(network, path)] += request.bandwidth
            value += request.value
    assert (load <= network.capacities()).all()
    assert 0 < router.value == pytest.approx(value)
    assert optimum(network, requests) == pytest.approx(best_over_all_paths(network, requests))


@pytest.mark.parametrize("sample", [0, 2000])
def test_potentials_earn_one_minus_two_epsilon_where_first_come_does_not(sample):
    network, draw = random_instance(0, 200, epsilon=0.08)
    requests = draw(3000)
    router = Router(network, len(requests), draw(sample))
    for request in requests:
        router.route(request)
    floor = (1 - 2 * 0.08) * best_over_all_paths(network, requests)
    assert router.value >= floor
    if sample:
        assert fewest_hops(network, requests) < floor


def test_a_full_link_is_routed_around_until_no_path_is_left():
    network = Network((("a", "b", 1), ("a", "c", 0.3), ("c", "b", 2)))
    assert fewest_hops(network, [Request("a", "b", 0.1)] * 20) == 13
