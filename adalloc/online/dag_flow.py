"""Online flow through a DAG with capped nodes, split at every node by learned weights.

Source: Lavastida, Moseley, Ravi and Xu, sections 3 to 5 and Appendices A, C, D and E. If no path
has more than d nodes, the router delivers at least max((1 − dε) OPT − 2γ, OPT / (d + 1)), where γ
is the total size by which the impressions differ from the learned instance (Theorem 5).

The paper's own weights for a general DAG are the `direct` learner, in `dag_weights`.

Departure. That takes about n^d rounds, so the default `max-flow` learner gives a node one weight
for each layer that sends to it: the weights of its copies in the paper's reduction to a layered
graph (A.1), not tied to each other. They are learned by the simple method of section 3: find a
maximum flow, then fit each layer to it with Algorithm 5.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from adalloc.allocators import weights
from adalloc.model.arrays import Floats
from adalloc.online.comparison import Comparison, Figure
from adalloc.online.dag import Graph, Impression, Kind, max_flow, supply_of
from adalloc.online.dag_weights import learn_directly

ROUNDING = 1e-12  # a node with less than this share of its capacity left is full


class Hop(Struct, frozen=True):
    source: str | None  # None is the impression itself
    target: str
    amount: float


def learn(graph: Graph, samples: Sequence[Sequence[Impression]], scale: float = 1.0) -> Floats:
    """Log weights, by sending layer and node, for the mean of past instances (Algorithm 3).

    Layer 0 is the impressions. `scale` is how many times larger than that mean the real instance
    is expected to be. With no samples, all weights are equal.
    """
    stack = (impression for sample in samples for impression in sample)
    scale /= max(len(samples), 1)
    if graph.learner == "direct":
        return learn_directly(graph, supply_of(graph, stack, scale))

    depths, flow = graph.depths(), max_flow(graph, stack, scale)
    numbers = {name: number for number, name in enumerate(graph.nodes)}
    received = np.zeros((max(depths.values(), default=0) + 1, len(numbers)))
    senders: list[list[tuple[list[int], float]]] = [[] for _ in received]
    for (source, target), amount in flow.edges.items():
        layer = depths[source] if isinstance(source, str) else 0
        choices = graph.nodes[source].next if isinstance(source, str) else source
        received[layer, numbers[target]] += amount
        senders[layer].append(([numbers[name] for name in choices], amount))
    return np.array(
        [
            weights.learn_weights(weights.Demand.of(rows), capacity, graph.epsilon)
            for rows, capacity in zip(senders, received, strict=True)
        ]
    )


class Router:
    """Routes impressions one at a time, around every node that is full or leads only to full ones.

    This is Algorithm 4. The flow is maximal: an impression falls short only if no path has room.
    """

    def __init__(self, graph: Graph, log_weights: Floats) -> None:
        self._graph, self._log_weights = graph, log_weights
        self._depths = graph.depths()
        self._numbers = {name: number for number, name in enumerate(graph.nodes)}
        self._unit_flows: dict[Kind, tuple[list[Hop], dict[str, float]]] = {}
        self.room = {name: float(node.capacity) for name, node in graph.nodes.items()}
        self.delivered = 0.0

    def route(self, impression: Impression) -> list[Hop]:
        """Split the impression over all its open paths, and return the flow on each edge."""
        self._graph.check(impression)
        sent: dict[tuple[str | None, str], float] = defaultdict(float)
        rest = impression.size
        while rest > 0:
            hops, through = self._unit_flow(impression.nodes)
            if not hops:
                break
            step = min(rest, *(self.room[name] / share for name, share in through.items()))
            for hop in hops:
                sent[hop.source, hop.target] += step * hop.amount
            for name, share in through.items():
                self._use(name, step * share)
            rest -= step
        self.delivered += impression.size - rest
        return [Hop(*edge, amount) for edge, amount in sent.items()]

    def route_whole(self, impression: Impression, rng: np.random.Generator) -> list[Hop]:
        """Send the whole impression down one path drawn by the weights, if any path has room."""
        self._graph.check(impression)
        open_nodes = self._open_nodes(impression.size)
        path: list[Hop] = []
        source: str | None = None
        choices = impression.nodes
        while choices := tuple(name for name in choices if name in open_nodes):
            shares = self._shares(source, choices)
            target = choices[weights.draw(shares, 0, len(shares), rng.random())]
            self._use(target, impression.size)
            path.append(Hop(source, target, impression.size))
            source, choices = target, self._graph.nodes[target].next
        self.delivered += impression.size if path else 0
        return path

    def _use(self, name: str, amount: float) -> None:
        self.room[name] -= amount
        if self.room[name] <= ROUNDING * self._graph.nodes[name].capacity:
            self.room[name] = 0.0
            self._unit_flows.clear()

    def _open_nodes(self, size: float) -> set[str]:
        """The nodes that start a path with room for `size`, or with any room if that is zero."""
        found: set[str] = set()
        for name in reversed(self._depths):
            node, room = self._graph.nodes[name], self.room[name]
            fits = room > 0 and room + ROUNDING * node.capacity >= size
            if fits and (not node.next or not found.isdisjoint(node.next)):
                found.add(name)
        return found

    def _shares(self, source: str | None, choices: Sequence[str]) -> Floats:
        layer = self._log_weights[0 if source is None else self._depths[source]]
        numbers = np.array([self._numbers[name] for name in choices], dtype=np.int64)
        shares = np.empty(len(numbers))
        weights.fill_shares(layer, numbers, 0, len(numbers), shares)
        return shares

    def _unit_flow(self, kind: Kind) -> tuple[list[Hop], dict[str, float]]:
        """Where one unit goes, by edge and by node. It stays the same until some node fills."""
        if kind not in self._unit_flows:
            open_nodes = self._open_nodes(0)
            hops: list[Hop] = []
            through: dict[str, float] = defaultdict(float)

            def spread(source: str | None, successors: Kind, amount: float) -> None:
                choices = [name for name in successors if name in open_nodes]
                parts = (amount * self._shares(source, choices)).tolist()
                for target, part in zip(choices, parts, strict=True):
                    if part > 0:
                        hops.append(Hop(source, target, part))
                        through[target] += part

            spread(None, kind, 1.0)
            for name in self._depths:
                if name in through:
                    spread(name, self._graph.nodes[name].next, through[name])
            self._unit_flows[kind] = hops, through
        return self._unit_flows[kind]


def compare(
    graph: Graph,
    sample: Sequence[Impression],
    impressions: Sequence[Impression],
    rng: np.random.Generator,
) -> Comparison:
    def run(log_weights: Floats) -> tuple[float, list[list[Hop]]]:
        router = Router(graph, log_weights)
        flows = [
            router.route_whole(i, rng) if graph.whole else router.route(i) for i in impressions
        ]
        return router.delivered, flows

    delivered, decisions = run(learn(graph, [sample], len(impressions) / max(len(sample), 1)))
    return Comparison(
        "delivered",
        "higher",
        Figure("learned weights", delivered),
        Figure("equal weights", run(learn(graph, []))[0]),
        Figure("maximum flow", max_flow(graph, impressions).value),
        decisions,
    )
