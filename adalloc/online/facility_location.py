"""Online facility location: open facilities for the sample, then follow Meyerson's rule.

Source: Argue, Frieze, Gupta and Seiler, section 3.2. If the sample is a random fraction p ≤ 1/2 of
all clients, the expected cost is O(log 1/p) times the optimum in any order of arrival. The paper
asks for any constant-factor solution on the sample; this is Mettu and Plaxton's greedy rule, whose
factor is 3. The paper allows any metric; this is the Euclidean plane.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from msgspec import Struct
from scipy.spatial import KDTree

from adalloc.model.arrays import Array, Floats, Ints
from adalloc.online import checks
from adalloc.online.comparison import Comparison, Figure
from adalloc.online.plane import Client, Nearest, Point, coordinates

PAIRS_AT_ONCE = 2_000_000  # bounds the memory of a neighbour search
BOUND_ROUNDS = 6


class Costs(checks.Record, frozen=True):
    opening_cost: float

    def __post_init__(self) -> None:
        checks.positive("opening_cost", self.opening_cost)

    def check(self, client: Client) -> None:
        """Any point can be served."""


class Service(Struct, frozen=True):
    facility: Point
    opened: bool


class Placer:
    """Pays for `facilities` at once, then serves one client at a time."""

    def __init__(self, costs: Costs, facilities: Sequence[Point], rng: np.random.Generator) -> None:
        self._opening_cost, self._rng = costs.opening_cost, rng
        self._open = Nearest(facilities)
        self.cost = costs.opening_cost * len(facilities)

    def serve(self, client: Point) -> Service:
        """Open a facility here with chance distance / opening cost, or else use the nearest."""
        distance, nearest = self._open.to(client)
        if self._rng.random() * self._opening_cost < distance:
            self._open.add(client)
            self.cost += self._opening_cost
            return Service(client, opened=True)
        self.cost += distance
        return Service(nearest, opened=False)


def learn(costs: Costs, sample: Sequence[Point], fraction: float) -> list[Point]:
    """Facilities for a sample that is `fraction` of all clients, so each stands for 1/fraction."""
    places, counts = np.unique(coordinates(sample), axis=0, return_counts=True)
    radii = _radii(places, counts, costs.opening_cost * fraction)
    facilities = Nearest()
    for index in np.argsort(radii, kind="stable"):
        x, y = places[index].tolist()
        if facilities.to((x, y))[0] > 2 * radii[index]:
            facilities.add((x, y))
    return facilities.points


def lower_bound(costs: Costs, clients: Sequence[Point], other_sites: Sequence[Point] = ()) -> float:
    """Bound from below the cost of any solution that opens facilities at clients or at
    `other_sites`.

    It is a solution to the LP dual: each client offers an amount, and what the offers leave after
    travel must not pay for a facility at any site. Offers start at the radii, are nudged toward
    that limit, and last are divided by the worst excess among the sites that they reach.
    """
    places, counts = np.unique(coordinates(clients), axis=0, return_counts=True)
    sites = KDTree(np.unique(coordinates([*clients, *other_sites]), axis=0))
    offers, bound = _radii(places, counts, costs.opening_cost), 0.0
    for _ in range(BOUND_ROUNDS):
        paid, excess = np.zeros(sites.n), np.zeros(len(places))
        for client, site, left in _offers_reaching(places, offers, sites):
            paid += np.bincount(site, counts[client] * left, sites.n)
        for client, site, _ in _offers_reaching(places, offers, sites):
            np.maximum.at(excess, client, paid[site] / costs.opening_cost)
        bound = max(bound, float(counts @ (offers / np.maximum(excess, 1))))
        offers = offers / np.cbrt(excess)  # in the plane, payments grow as the cube of the offers
    return bound


def compare(
    costs: Costs, sample: Sequence[Client], clients: Sequence[Client], rng: np.random.Generator
) -> Comparison:
    seen, points = [client.at for client in sample], [client.at for client in clients]
    placer = Placer(costs, learn(costs, seen, len(seen) / (len(seen) + len(points))), rng)
    decisions = [placer.serve(point) for point in points]
    meyerson = Placer(costs, [], rng)
    for point in points:
        meyerson.serve(point)
    return Comparison(
        "cost",
        "lower",
        Figure("sample's facilities, then Meyerson", placer.cost),
        Figure("Meyerson's rule", meyerson.cost),
        Figure("lower bound", lower_bound(costs, points, seen)),
        decisions,
    )


def _radii(places: Floats, counts: Ints, opening_cost: float) -> Floats:
    """Find for each place the r at which the clients' Σ max(0, r − distance) pays for a
    facility."""
    tree, radii = KDTree(places), np.zeros(len(places))
    pending, neighbours = np.arange(len(places)), 16
    while len(pending):
        neighbours = min(2 * neighbours, len(places))
        unsettled = []
        for rows in np.array_split(pending, 1 + len(pending) * neighbours // PAIRS_AT_ONCE):
            distance, nearby = tree.query(places[rows], np.arange(1, neighbours + 1))
            travel = np.cumsum(counts[nearby] * distance, axis=1)
            radii[rows] = ((opening_cost + travel) / np.cumsum(counts[nearby], axis=1)).min(axis=1)
            unsettled.append(rows[(radii[rows] > distance[:, -1]) & (neighbours < len(places))])
        pending = np.concatenate(unsettled)
    return radii


def _offers_reaching(
    places: Floats, offers: Floats, sites: KDTree
) -> Iterator[tuple[Array, Array, Floats]]:
    """Batches of (client, site, offer left after travel), wherever some is left."""
    # A batch is searched to its largest offer, so like offers go together.
    batches = 1 + len(places) * sites.n // (10 * PAIRS_AT_ONCE)
    for rows in np.array_split(np.argsort(offers), min(batches, max(len(places), 1))):
        pairs = KDTree(places[rows]).sparse_distance_matrix(
            sites, offers[rows].max(initial=0), output_type="ndarray"
        )
        client = rows[pairs["i"]]
        left = offers[client] - pairs["v"]
        yield client[left > 0], pairs["j"][left > 0], left[left > 0]
