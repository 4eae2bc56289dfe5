"""A directed acyclic graph with capped nodes, the impressions that enter it, and its most flow."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Literal, NamedTuple

from adalloc.errors import InputError
from adalloc.online import checks
from adalloc.online.linear import Column, Uses, maximise

Kind = tuple[str, ...]  # the nodes that an impression may enter


class Impression(checks.Record, frozen=True):
    nodes: Kind
    size: float = 1.0

    def __post_init__(self) -> None:
        checks.distinct("node", self.nodes)
        checks.positive("size", self.size)


class Node(checks.Record, frozen=True):
    """Flow through a node goes on to any of `next`. With no `next`, it is delivered."""

    capacity: float
    next: tuple[str, ...] = ()


class Graph(checks.Record, frozen=True):
    nodes: dict[str, Node]
    epsilon: float = 0.01
    whole: bool = False
    learner: Literal["max-flow", "direct"] = "max-flow"

    def __post_init__(self) -> None:
        checks.within("epsilon", self.epsilon, 0.001, 0.5)
        for name, node in self.nodes.items():
            checks.within(f"the capacity of {name!r}", node.capacity, 0, checks.LARGEST)
            checks.known(f"after {name!r}, node", node.next, self.nodes)
            checks.distinct(f"after {name!r}, node", node.next)
        self.depths()

    def check(self, impression: Impression) -> None:
        checks.known("node", impression.nodes, self.nodes)

    def depths(self) -> dict[str, int]:
        """Each node's longest distance from an impression, with the shallowest nodes first."""
        sorter = TopologicalSorter({name: node.next for name, node in self.nodes.items()})
        try:
            order = list(sorter.static_order())[::-1]
        except CycleError as error:
            cycle = " → ".join(map(repr, reversed(error.args[1])))
            raise InputError(f"the graph has a cycle: {cycle}") from None
        depth = dict.fromkeys(order, 1)
        for name in order:
            for successor in self.nodes[name].next:
                depth[successor] = max(depth[successor], depth[name] + 1)
        return dict(sorted(depth.items(), key=lambda pair: pair[1]))


class MaxFlow(NamedTuple):
    value: float
    edges: dict[tuple[Kind | str, str], float]  # from a kind of impression or a node, to a node


def supply_of(graph: Graph, impressions: Iterable[Impression], scale: float) -> dict[Kind, float]:
    """The total size of each kind of impression, multiplied by `scale`."""
    supply: dict[Kind, float] = defaultdict(float)
    for impression in impressions:
        graph.check(impression)
        supply[tuple(sorted(impression.nodes))] += impression.size * scale
    return supply


def max_flow(graph: Graph, impressions: Iterable[Impression], scale: float = 1.0) -> MaxFlow:
    """The offline optimum, with every impression's size multiplied by `scale`."""
    supply = supply_of(graph, impressions, scale)
    edges: Sequence[tuple[Kind | str, str]] = [
        *((kind, name) for kind in supply for name in kind),
        *((name, successor) for name, node in graph.nodes.items() for successor in node.next),
    ]
    columns = []
    for source, target in edges:
        # A kind sends at most its supply. A node sends on exactly what it receives.
        uses: Uses = {("sent", source): 1, ("capacity", target): 1}
        if graph.nodes[target].next:
            uses |= {("sent", target): -1, ("held", target): 1}
        if isinstance(source, str):
            uses["held", source] = -1
        columns.append(Column(0 if isinstance(source, str) else 1, uses))
    limits: dict[Hashable, float] = {("sent", kind): size for kind, size in supply.items()}
    limits |= {("capacity", name): node.capacity for name, node in graph.nodes.items()}
    solution = maximise(columns, limits)
    return MaxFlow(solution.value, dict(zip(edges, solution.amounts.tolist(), strict=True)))
