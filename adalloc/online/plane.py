"""Points in the plane, and the nearest among a set of them that keeps growing."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from adalloc.model.arrays import Floats
from adalloc.online import checks

Point = tuple[float, float]

UNINDEXED = 1024  # a k-d tree cannot grow, so this many new points are scanned before it is rebuilt


def check_point(field: str, point: Point) -> None:
    for coordinate in point:
        checks.within(f"each coordinate of {field}", coordinate, -checks.LARGEST, checks.LARGEST)


class Client(checks.Record, frozen=True):
    at: Point

    def __post_init__(self) -> None:
        check_point("at", self.at)


def coordinates(points: Sequence[Point]) -> Floats:
    return np.array(points, dtype=np.float64).reshape(-1, 2)


class Nearest:
    def __init__(self, points: Sequence[Point] = ()) -> None:
        self.points = list(points)
        self._tree = KDTree(coordinates(self.points))
        self._recent = np.empty(UNINDEXED, dtype=np.complex128)

    def add(self, point: Point) -> None:
        self._recent[len(self.points) - self._tree.n] = complex(*point)
        self.points.append(point)
        if len(self.points) - self._tree.n == UNINDEXED:
            recent = self._recent.view(np.float64).reshape(-1, 2)
            self._tree = KDTree(np.vstack([self._tree.data, recent]), balanced_tree=False)

    def to(self, point: Point) -> tuple[float, Point]:
        """The distance to the nearest point, and that point. With none: infinity, and itself."""
        distance, index = self._tree.query(point) if self._tree.n else (math.inf, None)
        if recent := len(self.points) - self._tree.n:
            distances = np.abs(self._recent[:recent] - complex(*point))
            closest = distances.argmin()
            if distances[closest] < distance:
                distance, index = distances[closest], self._tree.n + closest
        return float(distance), point if index is None else self.points[index]
