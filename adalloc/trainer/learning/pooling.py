"""Draw each of some groups' rates towards their common level, as far as they have proved alike.

Hits are Poisson, and a group's effect on its rate is gamma with a mean of 1. The gamma's shape, its
*strength*, is the one that best explains the groups (empirical Bayes). One group in ten is taken to
be odd, with a very wide gamma, so that a crowd of poor ads never rules out a good one.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammaln

from adalloc.model.arrays import Floats

_STRENGTHS = np.geomspace(1.0, 128.0, 8, dtype=np.float64)
_ODD_SHARE, _ODD_STRENGTH = 0.1, 0.5
_GROUPS_COMPARED = 2000  # the best known, for choosing the strength
_CERTAIN = 1e9


class Pooled(NamedTuple):
    level: float
    effects: Floats  # a row as in `model.rate_model` for each group, and one for a new group


NO_EFFECT = np.array([1, 0, 1, _CERTAIN, 1, _CERTAIN])


def pooled(
    hits: Floats,
    tries: Floats,
    usual_strength: float,
    first_guess: float | None = None,
    level_variance: float = 0,
) -> Pooled:
    """With a first guess, which counts as one hit, it also finds the level. Without, that is 1.

    `level_variance` is the level's relative variance, which widens every belief.
    """
    hits, tries, level = np.append(hits, 0), np.append(tries, 0), 1.0
    if first_guess is not None:
        level = (hits.sum() + 1) / (tries.sum() + 1 / first_guess)
    for _ in range(1 if first_guess is None else 3):
        strength = _best_strength(hits, level * tries, usual_strength)
        expected = level * tries
        like, odd = (_likelihood(hits, expected, each) for each in (strength, _ODD_STRENGTH))
        odd_share = expit(odd - like + np.log(_ODD_SHARE / (1 - _ODD_SHARE)))
        if first_guess is not None:
            # A group's say in the level has a bound, however many tries it has had.
            say = (1 - odd_share) / (1 + expected / strength) + odd_share / (
                1 + expected / _ODD_STRENGTH
            )
            say /= say.max(initial=1e-9, where=tries > 0)
            level = (say @ hits + 1) / (say @ tries + 1 / first_guess)

    expected = level * tries
    like_mean, odd_mean = ((hits + each) / (expected + each) for each in (strength, _ODD_STRENGTH))
    like_shape, odd_shape = (
        1 / (1 / (hits + each) + level_variance) for each in (strength, _ODD_STRENGTH)
    )
    mean = like_mean + odd_share * (odd_mean - like_mean)
    columns = mean, odd_share, like_mean, like_shape, odd_mean, np.maximum(odd_shape, _ODD_STRENGTH)
    return Pooled(float(level), np.column_stack(columns))


def _best_strength(hits: Floats, expected: Floats, usual: float) -> float:
    if len(hits) > _GROUPS_COMPARED:
        best_known = expected.argpartition(-_GROUPS_COMPARED)[-_GROUPS_COMPARED:]
        hits, expected = hits[best_known], expected[best_known]
    like = _likelihood(hits, expected, _STRENGTHS[:, None]) + np.log(1 - _ODD_SHARE)
    odd = _likelihood(hits, expected, _ODD_STRENGTH) + np.log(_ODD_SHARE)
    score = np.logaddexp(like, odd).sum(axis=1) - np.log(_STRENGTHS / usual) ** 2 / 2
    return float(_STRENGTHS[score.argmax()])


def _likelihood(hits: Floats, expected: Floats, strength: Floats | float) -> Floats:
    """Its logarithm, without the terms that do not depend on the strength."""
    shape = strength + hits
    return np.asarray(
        gammaln(shape)
        - gammaln(strength)
        + strength * np.log(strength)
        - shape * np.log(strength + expected)
    )
