import math

import numpy as np
import pytest
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from adalloc.online import plane
from adalloc.online.steiner_tree import Tree, offline_length

SHAPES = {
    "scattered": lambda rng, n: rng.random((n, 2)),
    "grid with repeats": lambda rng, n: rng.integers(4, size=(n, 2)),
    "line": lambda rng, n: rng.random((n, 1)) * [1, 0],
    "circle": lambda rng, n: np.exp(7j * rng.random((n, 1))).view(float),
    "far from the origin": lambda rng, n: 1e9 + rng.random((n, 2)),
}


def points_of(shape, count, seed=0):
    return [tuple(point) for point in SHAPES[shape](np.random.default_rng(seed), count).tolist()]


@pytest.mark.parametrize("count", [1, 2, 3, 4, 40])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_offline_tree_matches_one_found_among_all_pairs(shape, count):
    root, *points = everything = points_of(shape, count)
    unique = list(set(everything))
    assert offline_length(root, points) == pytest.approx(
        minimum_spanning_tree(cdist(unique, unique)).sum()
    )


@pytest.mark.parametrize("shape", SHAPES)
def test_each_arrival_joins_the_nearest_earlier_point_and_all_form_one_tree(shape, monkeypatch):
    monkeypatch.setattr(plane, "UNINDEXED", 7)
    points = points_of(shape, 50)
    tree = Tree(points[0], points[1:10])
    for number, point in enumerate(points[10:], 10):
        joined = tree.connect(point)
        assert joined in points[:number]
        assert math.dist(point, joined) == pytest.approx(cdist([point], points[:number]).min())

    reached = {points[0]}
    for _ in points:
        reached |= {end for edge in tree.edges if reached & set(edge) for end in edge}
    assert reached == set(points)
    assert len(tree.edges) == len(reached) - 1
    assert tree.length == pytest.approx(sum(math.dist(*edge) for edge in tree.edges))


@pytest.mark.parametrize("fraction", [1 / 2, 1 / 8])
def test_the_length_grows_with_log_one_over_p_where_greedys_grows_with_log_n(fraction):
    # Each point halves a gap in the unit interval, whose best tree has length 1.
    halving = [(odd / 2**level, 0) for level in range(11) for odd in range(1, 2**level + 1, 2)]

    def length(fraction):
        sampled = np.random.default_rng(0).random(len(halving)) < fraction
        tree = Tree((0, 0), [point for point, s in zip(halving, sampled, strict=True) if s])
        for point in halving:
            tree.connect(point)
        return tree.length

    assert length(fraction) <= 1 + math.log2(1 / fraction)
    assert length(0) == pytest.approx(1 + 10 / 2)
