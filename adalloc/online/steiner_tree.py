"""An online Steiner tree: build a spanning tree on the sample, then join each arrival greedily.

Source: Argue, Frieze, Gupta and Seiler, section 3.1. If the sample is a random fraction p ≤ 1/2 of
all points, the expected length is O(log 1/p) times the optimum in any order of arrival, against
O(log n) with no sample. The paper allows any metric; this is the Euclidean plane.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay

from adalloc.online import checks
from adalloc.online.comparison import Comparison, Figure
from adalloc.online.plane import Client, Nearest, Point, check_point, coordinates

Edge = tuple[Point, Point]


class Origin(checks.Record, frozen=True):
    root: Point

    def __post_init__(self) -> None:
        check_point("root", self.root)

    def check(self, client: Client) -> None:
        """Any point can be joined."""


class Tree:
    """Pays for the sample's spanning tree at once, then joins one point at a time."""

    def __init__(self, root: Point, sample: Sequence[Point] = ()) -> None:
        self.edges = spanning_tree([root, *sample])
        self.length = _length(self.edges)
        self._joined = Nearest([root, *sample])

    def connect(self, point: Point) -> Point:
        """Join the point to the nearest one in the tree, and return that one."""
        distance, nearest = self._joined.to(point)
        if distance > 0:
            self._joined.add(point)
            self.edges.append((point, nearest))
            self.length += distance
        return nearest


def spanning_tree(points: Sequence[Point]) -> list[Edge]:
    """The shortest tree on the points. Its edges are among those of their Delaunay triangles."""
    unique = sorted(set(points))
    places = coordinates(unique)
    if len(unique) < 4:
        starts, ends = np.triu_indices(len(unique), 1)
    else:
        # Joggling lets Qhull triangulate points on one line or circle.
        mesh = Delaunay(places - places.mean(axis=0), qhull_options="QJ Qbb")
        bounds, ends = mesh.vertex_neighbor_vertices
        starts = np.repeat(np.arange(len(unique)), np.diff(bounds))
    lengths = np.hypot(*(places[starts] - places[ends]).T)
    graph = coo_array((lengths, (starts, ends)), shape=(len(unique), len(unique)))
    tree = minimum_spanning_tree(graph).tocoo()
    return [(unique[start], unique[end]) for start, end in zip(tree.row, tree.col, strict=True)]


def offline_length(root: Point, points: Sequence[Point]) -> float:
    """The shortest tree with no other points. One with extra relays is at least half as long."""
    return _length(spanning_tree([root, *points]))


def compare(
    origin: Origin, sample: Sequence[Client], clients: Sequence[Client], rng: np.random.Generator
) -> Comparison:
    points = [client.at for client in clients]
    tree, greedy = Tree(origin.root, [client.at for client in sample]), Tree(origin.root)
    decisions = [tree.connect(point) for point in points]
    for point in points:
        greedy.connect(point)
    return Comparison(
        "length",
        "lower",
        Figure("sample's tree, then greedy", tree.length),
        Figure("greedy", greedy.length),
        Figure("minimum spanning tree", offline_length(origin.root, points)),
        decisions,
    )


def _length(edges: Sequence[Edge]) -> float:
    return math.fsum(math.dist(*edge) for edge in edges)
