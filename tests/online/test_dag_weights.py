import math
from collections import Counter

import numpy as np
import pytest
from msgspec.structs import replace

from adalloc.errors import InputError
from adalloc.online import dag_weights
from adalloc.online.dag import Graph, Impression, Node
from adalloc.online.dag_flow import learn
from tests.online.test_dag_flow import exact_flow, planted_instance, random_instance, split_flow


def algorithm_6(successors, layer, capacity, epsilons, width, rounds):
    """On a layered graph whose layer 0 is the impressions. Returns each vertex's cuts."""
    cuts, order = Counter(), sorted(layer, key=layer.get)
    gap = math.log(width / epsilons[-1]) / epsilons[1]
    for _ in range(rounds):
        weight = {v: (1 + epsilons[layer[v]]) ** -cuts[v] for v in order}
        load = Counter({v: capacity[v] for v in order if layer[v] == 0})
        for u in order:
            for v in successors[u]:
                load[v] += (
                    min(load[u], capacity[u]) * weight[v] / sum(map(weight.get, successors[u]))
                )
        cut = set()
        for u in reversed(order):
            heaviest = [v for v in successors[u] if cuts[v] == min(cuts[w] for w in successors[u])]
            forced = heaviest and all(v in cut and cuts[u] - cuts[v] < gap for v in heaviest)
            if forced or load[u] > math.prod(1 + e for e in epsilons[: layer[u] + 1]) * capacity[u]:
                cut.add(u)
        cuts.update(cut)
    return cuts


def test_the_weights_are_those_of_algorithm_6_on_the_layered_copy_of_the_graph(monkeypatch):
    """The edge from the impression `j` to `e` skips a layer, so A.1 puts the copy `e1` on it."""
    successors = {
        "i": "ab",
        "j": ["b", "e1"],
        "a": "ce",
        "b": "cd",
        "e1": "e",
        "c": "",
        "d": "",
        "e": "",
    }
    layer = {"i": 0, "j": 0, "a": 1, "b": 1, "e1": 1, "c": 2, "d": 2, "e": 2}
    capacity = {"i": 10, "j": 7, "a": 9, "b": 8, "e1": math.inf, "c": 2, "d": 11, "e": 3}
    epsilons = [0, 1.05 ** (1 / 6) - 1, 0.05]
    cuts = algorithm_6(successors, layer, capacity, epsilons, 3, 1000)

    verdicts = iter([math.inf, 0])  # one block of rounds
    monkeypatch.setattr(dag_weights, "_least_cut", lambda *_: next(verdicts))
    nodes = {name: Node(capacity[name], tuple(successors[name])) for name in "abcde"}
    graph = Graph(nodes, 0.1, learner="direct")
    learned = learn(graph, [[Impression(("a", "b"), 10), Impression(("b", "e"), 7)]])
    assert cuts["e1"] == cuts["e"] > 0  # Theorem 49
    for sender in (0, 1):
        printed = [-cuts[name] * math.log1p(epsilons[sender + 1]) for name in nodes]
        assert learned[sender] == pytest.approx(printed)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("layered", [False, True])
def test_theorem_9_one_weight_a_node_carries_nearly_the_maximum_flow(seed, layered):
    graph, impressions = planted_instance(seed, layered)
    graph = replace(graph, epsilon=0.05, learner="direct")
    floor = (1 - graph.epsilon) * exact_flow(graph, impressions)
    assert split_flow(graph, learn(graph, [impressions]), impressions) >= floor
    assert split_flow(graph, learn(graph, []), impressions) < floor


@pytest.mark.parametrize("seed", range(6))
def test_it_also_does_where_not_every_impression_fits(seed):
    _, graph, impressions = random_instance(seed, layered=True)
    graph = replace(graph, epsilon=0.05, learner="direct")
    flow = split_flow(graph, learn(graph, [impressions]), impressions)
    assert flow >= (1 - graph.epsilon) * exact_flow(graph, impressions)


def test_a_node_is_cut_for_the_sake_of_the_only_one_that_it_leads_to():
    nodes = {"a": Node(99, ("c",)), "b": Node(99, ("d",)), "c": Node(1), "d": Node(9)}
    graph, impressions = Graph(nodes, learner="direct"), [Impression(("a", "b"), 10)]
    assert split_flow(graph, learn(graph, [impressions]), impressions) >= 9.9


def test_a_graph_too_deep_to_finish_is_refused_with_the_way_out(monkeypatch):
    monkeypatch.setattr(dag_weights, "MOST_WORK", 10**5)
    chain = {str(n): Node(1, (str(n + 1),) * (n < 400)) for n in range(401)}
    graph = Graph({**chain, "wide": Node(9)}, learner="direct")
    with pytest.raises(InputError, match=r"not finished after 1,000 rounds.*max-flow"):
        learn(graph, [[Impression(("0", "wide"), 10)]])


def test_no_nodes_and_no_impressions_need_no_learning():
    assert not learn(Graph({}, learner="direct"), [[Impression(())]]).size
    assert not np.any(learn(Graph({"a": Node(1)}, learner="direct"), []))
