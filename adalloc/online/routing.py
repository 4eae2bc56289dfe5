"""Online routing: accept a request on its cheapest path if its value covers that path's price.

Source: Devanur, Jain, Sivan and Wilkens, section 7.1. Link prices come from `pricer`, which states
the guarantee, and Dijkstra's algorithm is the oracle. Bandwidth is never given back. The paper
keeps capacities with high probability; here a link without room is left out of the search.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from adalloc.errors import InputError
from adalloc.model.arrays import Floats, starts_of
from adalloc.online import checks
from adalloc.online.comparison import Comparison, Figure
from adalloc.online.linear import Column, maximise
from adalloc.online.pricer import Estimate, Pricer

ROUNDING = 1e-9  # so that ten requests of 0.1 fit a link of 1
FREE = 1e-300  # the least price of a link: among free paths, the shortest wins


class Request(checks.Record, frozen=True):
    source: str
    target: str
    bandwidth: float = 1.0
    value: float = 1.0

    def __post_init__(self) -> None:
        if self.source == self.target:
            raise InputError(f"the request's source and target are both {self.source!r}")
        checks.positive("bandwidth", self.bandwidth)
        checks.positive("value", self.value)


class Network(checks.Record, frozen=True):
    """Each link is (from, to, capacity). Unless `directed`, both directions share the capacity."""

    links: tuple[tuple[str, str, float], ...]
    directed: bool = False
    epsilon: float | None = None

    def __post_init__(self) -> None:
        if not self.links:
            raise InputError("links must hold at least one link")
        for start, end, capacity in self.links:
            checks.positive(f"the capacity from {start!r} to {end!r}", capacity)
            if start == end:
                raise InputError(f"a link joins {start!r} to itself")
        for (start, end), count in Counter(arc[:2] for arc in self.arcs()).items():
            if count > 1:
                raise InputError(f"two links join {start!r} to {end!r}; add up their capacities")
        if self.epsilon is not None:
            checks.within("epsilon", self.epsilon, 0.001, 0.5)

    def check(self, request: Request) -> None:
        checks.known("node", (request.source, request.target), self.nodes())

    def nodes(self) -> set[str]:
        return {name for link in self.links for name in link[:2]}

    def arcs(self) -> list[tuple[str, str, int]]:
        """Each direction that may be travelled, with the number of its link."""
        forward = [(start, end, link) for link, (start, end, _) in enumerate(self.links)]
        return forward if self.directed else forward + [(b, a, link) for a, b, link in forward]

    def capacities(self) -> Floats:
        return np.array([capacity for _, _, capacity in self.links], dtype=np.float64)


class _ShortestPaths:
    """The shortest-path oracle."""

    def __init__(self, network: Network) -> None:
        self._names = sorted(network.nodes())
        self._numbers = {name: number for number, name in enumerate(self._names)}
        arcs = sorted((self._numbers[a], self._numbers[b], link) for a, b, link in network.arcs())
        self._link_between = {(start, end): link for start, end, link in arcs}
        tails, heads, self._links = np.array(arcs, dtype=np.int32).T.copy()
        size = len(self._names)
        starts = starts_of(np.bincount(tails, minlength=size)).astype(np.int32)
        self._graph = csr_array((np.ones(len(arcs)), heads, starts), shape=(size, size))

    def cheapest(
        self, request: Request, prices: Floats, room: Floats, most: float = np.inf
    ) -> tuple[list[str], list[int]]:
        """The nodes and links of the cheapest path with room. Empty if none costs below `most`."""
        checks.known("node", (request.source, request.target), self._numbers)
        source, target = self._numbers[request.source], self._numbers[request.target]
        fits = room >= request.bandwidth * (1 - ROUNDING)
        self._graph.data[:] = np.where(fits, prices + FREE, np.inf)[self._links]
        costs, previous = dijkstra(self._graph, indices=source, return_predecessors=True)
        if not costs[target] < most:
            return [], []
        path = [target]
        while path[-1] != source:
            path.append(int(previous[path[-1]]))
        path.reverse()
        return [self._names[node] for node in path], [self._link_between[a] for a in pairwise(path)]


class Router:
    """Routes about `horizon` requests one at a time. With no sample, it learns from the first."""

    def __init__(self, network: Network, horizon: int, sample: Sequence[Request] = ()) -> None:
        self._paths = _ShortestPaths(network)
        estimator = partial(_estimate, network)
        self._pricer = Pricer(network.capacities(), horizon, estimator, sample, network.epsilon)
        self.value = 0.0

    def route(self, request: Request) -> list[str]:
        """The nodes of the request's path, or an empty list if it is refused."""
        worth = request.value / request.bandwidth
        path, links = self._paths.cheapest(request, self._pricer.prices(), self._pricer.room, worth)
        value = request.value if path else 0.0
        self._pricer.record(request, links, request.bandwidth, value)
        self.value += value
        return path


def fewest_hops(network: Network, requests: Sequence[Request]) -> float:
    """The value of accepting every request that fits, on its shortest path with room."""
    paths, room, value = _ShortestPaths(network), network.capacities(), 0.0
    for request in requests:
        _, links = paths.cheapest(request, np.ones(len(room)), room)
        room[links] -= request.bandwidth
        value += request.value if links else 0.0
    return value


def optimum(network: Network, requests: Sequence[Request]) -> float:
    """The most value if requests could be split over paths and served in part: an upper bound."""
    return _estimate(network, requests, 1.0, network.capacities()).optimum


def compare(
    network: Network,
    sample: Sequence[Request],
    requests: Sequence[Request],
    rng: np.random.Generator,
) -> Comparison:
    router = Router(network, len(requests), sample)
    decisions = [router.route(request) for request in requests]
    return Comparison(
        "value",
        "higher",
        Figure("potentials" if sample else "potentials in stages", router.value),
        Figure("first come, fewest hops", fewest_hops(network, requests)),
        Figure("fractional optimum", optimum(network, requests)),
        decisions,
    )


def _estimate(
    network: Network, requests: Sequence[Request], copies: float, capacity: Floats
) -> Estimate:
    """A multicommodity flow, with one commodity for each source."""
    kinds, nodes = Counter(requests), network.nodes()
    columns = []
    for kind, count in kinds.items():
        checks.known("node", (kind.source, kind.target), nodes)
        columns.append(
            Column(kind.value, {(kind.source, kind.target): kind.bandwidth}, count * copies)
        )
    for source in dict.fromkeys(kind.source for kind in kinds):
        for start, end, link in network.arcs():
            # What leaves a node or ends there is at most what enters it, except at the source.
            leaves: dict[Hashable, float] = {} if start == source else {(source, start): 1}
            columns.append(Column(0, {link: 1, (source, end): -1, **leaves}))
    return Estimate(
        maximise(columns, dict(enumerate(capacity.tolist()))).value,
        max((kind.bandwidth for kind in kinds), default=0.0),
        max((kind.value for kind in kinds), default=0.0),
    )
