from collections import Counter

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow

from adalloc.online.dag import Graph, Impression, Node, max_flow
from adalloc.online.dag_flow import Router, learn

EPSILON = 0.01


def random_instance(seed, layered=False):
    """Nine nodes. Unless layered, edges skip layers and impressions enter anywhere."""
    rng = np.random.default_rng(seed)

    def some(numbers):
        return tuple(map(str, rng.permutation(numbers)[: rng.integers(1, 4)]))

    def later(n):
        return range(n // 3 * 3 + 3, n // 3 * 3 + 6) if layered else range(n + 1, 9)

    nodes = {str(n): Node(int(rng.integers(30)), some(later(n)) if n < 6 else ()) for n in range(9)}
    entries = range(3 if layered else 7)
    impressions = [Impression(some(entries), int(rng.integers(1, 6))) for _ in range(12)]
    return rng, Graph(nodes, EPSILON), impressions


def exact_flow(graph, impressions):
    """Dinic's algorithm, with node n split into n and n + 9, and 18 and 19 as source and sink."""
    capacity = np.zeros((20 + len(impressions),) * 2, dtype=np.int32)
    for name, node in graph.nodes.items():
        capacity[int(name), int(name) + 9] = node.capacity
        capacity[int(name) + 9, list(map(int, node.next)) or [19]] = 1000
    for number, impression in enumerate(impressions, 20):
        capacity[18, number] = capacity[number, list(map(int, impression.nodes))] = impression.size
    return maximum_flow(csr_array(capacity), 18, 19).flow_value


def delivered(graph, log_weights, impressions):
    router = Router(graph, log_weights)
    for impression in impressions:
        router.route(impression)
    return router.delivered


@pytest.mark.parametrize("layered", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_weights_deliver_nearly_the_maximum_flow_and_lose_twice_the_distance(seed, layered):
    _, graph, impressions = random_instance(seed, layered)
    best, depth = exact_flow(graph, impressions), max(graph.depths().values())
    log_weights = learn(graph, [impressions])
    assert max_flow(graph, impressions).value == pytest.approx(best)
    assert delivered(graph, log_weights, impressions) >= (1 - depth * EPSILON) * best

    changed = [Impression(("0", "1"), 1), *impressions]
    floor = (1 - depth * EPSILON) * exact_flow(graph, changed) - 2
    assert delivered(graph, log_weights, changed) >= floor


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_any_weights_give_a_feasible_and_maximal_flow(seed, whole):
    rng, graph, impressions = random_instance(seed)
    router, load, total = Router(graph, rng.normal(0, 20, (10, 9))), Counter(), 0

    def has_path(names, size):
        nodes = ((graph.nodes[name], load[name]) for name in names)
        return any(
            node.capacity - used >= size and (not node.next or has_path(node.next, size))
            for node, used in nodes
        )

    for impression in impressions:
        hops = router.route_whole(impression, rng) if whole else router.route(impression)
        entering, leaving = Counter(), Counter()
        for hop in hops:
            assert hop.target in (graph.nodes[hop.source].next if hop.source else impression.nodes)
            entering[hop.target] += hop.amount
            leaving[hop.source] += hop.amount
        for name, amount in entering.items():
            assert leaving[name] == pytest.approx(amount if graph.nodes[name].next else 0)
        load.update(entering)
        total += leaving[None]
        assert leaving[None] <= impression.size + 1e-9
        if leaving[None] < impression.size - 1e-9:
            assert not has_path(impression.nodes, impression.size if whole else 1e-6)

    assert all(load[name] <= node.capacity + 1e-9 for name, node in graph.nodes.items())
    assert router.delivered == pytest.approx(total)
    if not whole:
        assert total >= exact_flow(graph, impressions) / (max(graph.depths().values()) + 1)


@pytest.mark.parametrize("depth", [1, 2, 3, 4])
def test_the_two_binary_trees_of_theorem_61_hold_whole_routing_to_one_in_d_plus_one(depth):
    def children(n):
        return (str(2 * n), str(2 * n + 1)) if n < 2**depth else ()

    graph = Graph({str(n): Node(1, children(n)) for n in range(2, 2 ** (depth + 1))})
    router, rng = Router(graph, learn(graph, [])), np.random.default_rng(0)
    first = Impression(("2", "3"))
    followers = [Impression((hop.target,)) for hop in router.route_whole(first, rng)]
    for impression in followers:
        router.route_whole(impression, rng)
    assert router.delivered == 1
    assert max_flow(graph, [first, *followers]).value == pytest.approx(depth + 1)


def test_weights_from_small_samples_carry_over_to_a_fresh_instance():
    graph = Graph({"a": Node(900, ("c",)), "b": Node(500), "c": Node(500)})
    kinds, rng = [Impression(("a", "b")), Impression(("a",))], np.random.default_rng(0)
    samples = [[kinds[n] for n in rng.integers(2, size=100)] for _ in range(10)]
    impressions = [kinds[0]] * 500 + [kinds[1]] * 500
    assert delivered(graph, learn(graph, samples, scale=10), impressions) >= 950
    assert delivered(graph, learn(graph, []), impressions) == pytest.approx(750)
