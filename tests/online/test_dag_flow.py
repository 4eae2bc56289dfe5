from collections import Counter

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow
from scipy.special import softmax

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


def planted_instance(seed, layered):
    """Three layers of three nodes, whose capacities just carry one lopsided routing of it all."""
    rng = np.random.default_rng(seed)

    def choices(layer):
        skipping = [] if layered or layer == 2 else [rng.integers(3 * layer + 3, 9)]
        return tuple(map(str, [*3 * layer + rng.permutation(3)[:2], *skipping]))

    successors = {str(n): choices(n // 3 + 1) if n < 6 else () for n in range(9)}
    impressions = [Impression(choices(0), int(size)) for size in rng.integers(5, 40, 4)]
    load = Counter()
    for impression in impressions:
        names = impression.nodes
        while names:
            load[names[0]] += impression.size
            names = successors[names[0]]
    nodes = {name: Node(load[name], each) for name, each in successors.items()}
    return Graph(nodes, EPSILON), impressions


def split_flow(graph, log_weights, impressions):
    """What arrives by the weights alone, when a full node drops the rest."""
    load, names = Counter(), list(graph.nodes)

    def send(layer, choices, amount):
        logs = log_weights[layer, [names.index(name) for name in choices]]
        load.update(dict(zip(choices, amount * softmax(logs), strict=True)))

    for impression in impressions:
        send(0, impression.nodes, impression.size)
    for name, depth in graph.depths().items():
        load[name] = min(load[name], graph.nodes[name].capacity)
        if graph.nodes[name].next:
            send(depth, graph.nodes[name].next, load[name])
    return sum(load[name] for name, node in graph.nodes.items() if not node.next)


@pytest.mark.parametrize("layered", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_weights_alone_deliver_nearly_the_maximum_flow(seed, layered):
    _, graph, impressions = random_instance(seed, layered)
    best, depth = exact_flow(graph, impressions), max(graph.depths().values())
    assert max_flow(graph, impressions).value == pytest.approx(best)
    flow = split_flow(graph, learn(graph, [impressions]), impressions)
    assert flow >= (1 - depth * EPSILON) * best


def test_theorem_5_the_router_loses_at_most_twice_the_distance_where_equal_weights_lose_more():
    nodes = {"a": Node(900, ("c",)), "b": Node(500), "c": Node(500)}
    graph, shared = Graph(nodes, EPSILON), Impression(("a", "b"), 500)
    log_weights = learn(graph, [[shared, Impression(("a",), 500)]])
    changed = [Impression(("b",), 20), shared, Impression(("a",), 490)]
    floor = (1 - 2 * EPSILON) * max_flow(graph, changed).value - 2 * (20 + 10)
    assert delivered(graph, log_weights, changed) >= floor
    assert delivered(graph, 0 * log_weights, changed) < floor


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
