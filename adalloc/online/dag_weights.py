"""One weight for each node of a DAG, learned without solving for a flow.

Source: Lavastida, Moseley, Ravi and Xu, Algorithms 6 and 7, and Appendix A.1 for edges that skip
layers. Each round splits the impressions by the weights. Then, from the last layer back, a node's
weight is cut if it is overloaded, or if all of its heaviest successors were just cut.

Guarantee. Splitting by these weights delivers 1 − O(ε) of the maximum flow (Theorem 9).

Cost. With d layers of at most n nodes, each layer's step is 1/2n of the next one's, and the proof
takes d² n (2n)^(d−1) ln(nd/ε) / ε² rounds, each over every edge.

Departures. A.1 copies a node into each layer that an edge to it skips. The copies are cut whenever
the node is (Theorem 49), so here a node has one count of cuts, and each sending layer has its own
step. Learning stops as soon as a cut of the graph proves the flow within 1 − ε of the maximum.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from adalloc.allocators.weights import fill_shares
from adalloc.compiled import compiled, compiled_in_place
from adalloc.errors import InputError
from adalloc.model.arrays import Flags, Floats, Ints, starts_of
from adalloc.online.dag import Graph, Kind

MOST_WORK = 10**9  # rounds × edges
_ROUNDS_A_CHECK = 1000


class _Layers(NamedTuple):
    """The graph's vertices in order: the kinds of impression, which are layer 0, and then the nodes
    by depth."""

    layer: Ints
    capacity: Floats  # or a kind's supply
    starts: Ints
    successors: Ints


class _Steps(NamedTuple):
    log_step: Floats  # by layer: ln(1 + ε_j)
    tolerance: Floats  # by layer: the load over capacity at which a weight is cut
    gap: float  # a node that is this many cuts below its successors is not cut for their sake
    rounds: int


def learn_directly(graph: Graph, supply: Mapping[Kind, float]) -> Floats:
    """Log weights by sending layer and node, as `dag_flow.Router` takes them."""
    depths, kinds = graph.depths(), [kind for kind in supply if kind]
    number = {name: at for at, name in enumerate(depths, len(kinds))}
    choices = [*kinds, *(graph.nodes[name].next for name in depths)]
    layers = _Layers(
        np.array([0] * len(kinds) + [*depths.values()], np.int64),
        np.array([*map(supply.get, kinds), *(graph.nodes[n].capacity for n in depths)], float),
        starts_of(np.array([len(names) for names in choices], np.int64)),
        np.array([number[name] for names in choices for name in names], np.int64),
    )
    steps, cuts = _steps(layers, graph.epsilon), np.zeros(len(choices), np.int64)
    for done in range(0, steps.rounds, _ROUNDS_A_CHECK):
        if _delivered(layers, steps, cuts) >= (1 - graph.epsilon) * _least_cut(layers, cuts):
            break
        if done * len(layers.successors) > MOST_WORK:
            raise InputError(
                f"the direct learner has not finished after {done:,} rounds, and may need "
                f'{steps.rounds:.2g}: raise epsilon, or use "learner": "max-flow"'
            )
        _run(layers, steps, cuts, min(_ROUNDS_A_CHECK, steps.rounds - done))
    return -np.outer(steps.log_step[1:], cuts[[number[name] for name in graph.nodes]])


def _steps(layers: _Layers, epsilon: float) -> _Steps:
    depth, width = int(layers.layer.max(initial=1)), _width(layers)
    last = epsilon / depth
    # Layer 0 has no weights. The one after the last is what the last sends to, which is nothing.
    log_step = math.log1p(last) * (2.0 * width) ** np.minimum(np.arange(depth + 2) - depth, 0)
    log_step[0] = 0
    gap = math.log(width / last) / max(math.expm1(log_step[1]), 1e-100)
    return _Steps(
        log_step, np.exp(log_step.cumsum()), gap, math.ceil(min(width * gap / last, 1e18))
    )


def _width(layers: _Layers) -> int:
    """The most nodes in a layer, with the copies of deeper nodes that A.1 puts in it."""
    first = layers.layer.copy()
    np.minimum.at(first, layers.successors, np.repeat(layers.layer + 1, np.diff(layers.starts)))
    depths = range(1, layers.layer.max(initial=1) + 1)
    return max(1, *(int(np.sum((first <= j) & (j <= layers.layer))) for j in depths))


def _least_cut(layers: _Layers, cuts: Ints) -> float:
    """A bound on any flow: cut each path before its first heavy node, or else at its end."""
    sender = np.repeat(np.arange(len(cuts)), np.diff(layers.starts))
    is_node, is_end, least = layers.layer > 0, np.diff(layers.starts) == 0, math.inf
    for most in (-1, *np.unique(cuts)):
        heavy = is_node & (cuts <= most)
        feeds_heavy = np.bincount(sender, heavy[layers.successors], len(cuts)) > 0
        least = min(least, layers.capacity[~heavy & (feeds_heavy | is_end)].sum())
    return least


def _delivered(layers: _Layers, steps: _Steps, cuts: Ints) -> float:
    passed = np.minimum(_loads(layers, steps, cuts), layers.capacity)
    return float(passed[np.diff(layers.starts) == 0].sum())


@compiled
def _run(layers: _Layers, steps: _Steps, cuts: Ints, rounds: int) -> None:
    layer, capacity = layers.layer, layers.capacity
    is_cut = np.zeros(len(cuts), np.bool_)
    for _ in range(rounds):
        load = _loads(layers, steps, cuts)
        for node in range(len(cuts) - 1, -1, -1):
            overloaded = load[node] > steps.tolerance[layer[node]] * capacity[node]
            is_cut[node] = layer[node] > 0 and (
                overloaded or _is_forced(layers, steps.gap, cuts, is_cut, node)
            )
        for node in range(len(cuts)):
            cuts[node] += is_cut[node]


@compiled
def _loads(layers: _Layers, steps: _Steps, cuts: Ints) -> Floats:
    """What reaches each vertex, when each passes on no more than its capacity."""
    layer, capacity, starts, successors = layers
    load = np.zeros(len(cuts))
    log_weights, shares = np.empty(len(cuts)), np.empty(len(successors))
    for vertex in range(len(cuts)):
        edges = range(starts[vertex], starts[vertex + 1])
        if layer[vertex] == 0:
            load[vertex] = capacity[vertex]
        for edge in edges:
            target = successors[edge]
            log_weights[target] = -cuts[target] * steps.log_step[layer[vertex] + 1]
        fill_shares(log_weights, successors, starts[vertex], starts[vertex + 1], shares)
        for edge in edges:
            load[successors[edge]] += min(load[vertex], capacity[vertex]) * shares[edge]
    return load


@compiled_in_place
def _is_forced(layers: _Layers, gap: float, cuts: Ints, is_cut: Flags, node: int) -> bool:
    """Algorithm 7."""
    fewest, all_cut = math.inf, False
    for edge in range(layers.starts[node], layers.starts[node + 1]):
        successor = layers.successors[edge]
        if cuts[successor] < fewest:
            fewest, all_cut = cuts[successor], is_cut[successor]
        elif cuts[successor] == fewest:
            all_cut &= is_cut[successor]
    return bool(all_cut and cuts[node] - fewest < gap)
