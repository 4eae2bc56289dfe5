"""How the last hours differ from the typical week, and how much of that to expect from now on.

Traffic that has come is certain, and traffic that is expected is not. So a level is the lower of
what the latest half hour and most of the last twelve hours show: a slump counts at once, and a
rise once it has lasted. On a day like the others, chance explains every difference and each level
is 1.
"""

from statistics import median
from typing import NamedTuple

import numpy as np

from adalloc.model.arrays import Flags, Floats
from adalloc.trainer.forecasting.chance import SIGMAS, Sums, shrunk_ratios
from adalloc.trainer.forecasting.week import AN_HOUR

_HALF_LIFE = 4 * AN_HOUR  # of what a bucket teaches about the mix of segments
_NOVEL = 10  # times its usual traffic, from which a segment's own history says little of it


class Levels(NamedTuple):
    site: float
    by_segment: Floats
    is_novel: Flags  # by segment: whether it is forecast from its latest events
    novelty: float  # the novel segments' traffic, against the site's usual
    fade: Floats  # by bucket: its weight in the mix


def levels_of(seen: Sums, usual: Sums, age_buckets: Floats, news: Floats) -> Levels:
    """Both are by segment and bucket, oldest first. `news` is `TypicalWeek.news`."""
    site = _site_level(np.stack([seen.weight.sum(axis=0), usual.weight.sum(axis=0)], axis=1)[::-1])
    fade = news * 0.5 ** (age_buckets / _HALF_LIFE)
    found, foreseen = (Sums(each.weight @ fade, each.variance @ fade**2) for each in (seen, usual))
    if not (found.weight.any() and foreseen.weight.any()):
        return Levels(site, np.full(len(found.weight), site), found.weight < 0, 0.0, fade)
    is_novel = found.weight - SIGMAS * np.sqrt(found.variance) > _NOVEL * foreseen.weight
    lately = found.weight.sum() / foreseen.weight.sum()
    known = Sums(*(each * ~is_novel for each in found))
    common = known.weight.sum() / max(foreseen.weight @ ~is_novel, 1e-9)
    scaled = Sums(foreseen.weight * ~is_novel * common, foreseen.variance * ~is_novel * common**2)
    own = common * shrunk_ratios(known, scaled)
    # A surge in one segment raises the site's level for a while, and says nothing of the others.
    own = np.maximum(own * site / lately, np.minimum(own, site) * _is_real(lately, site, found))
    novelty = site * float(found.weight @ is_novel / found.weight.sum())
    return Levels(site, np.where(is_novel, min(site, 1.0), own), is_novel, novelty, fade)


def _is_real(lately: float, site: float, found: Sums) -> bool:
    return bool((1 - site / lately) * found.weight.sum() > SIGMAS * np.sqrt(found.variance.sum()))


def _site_level(newest_first: Floats) -> float:
    """From rows of events seen and foreseen."""
    hours = [newest_first[at : at + AN_HOUR] for at in range(0, len(newest_first), AN_HOUR)]
    lasting = median([1.0, *(_ratio(hour, 1.0) for hour in hours)])
    if len(hours) > 1:
        # Hours that are each within chance of that level may together be beyond it.
        like = [hour for hour in hours if _ratio(hour, lasting) == lasting]
        lasting = _ratio(np.concatenate([newest_first[:0], *like]), lasting)
    # The longest run of the latest buckets that are all below it, or else the last half hour.
    below = int(np.cumprod(newest_first[:, 0] < lasting * newest_first[:, 1]).sum())
    slump = _ratio(newest_first[:below], lasting)
    return min(lasting, _ratio(newest_first[:2], slump))


def _ratio(buckets: Floats, prior: float) -> float:
    """Of rows of events seen and foreseen: their ratio, or the prior if chance explains it."""
    seen, foreseen = buckets.sum(axis=0).tolist()
    if foreseen == 0 or (seen - prior * foreseen) ** 2 <= SIGMAS**2 * (seen + prior**2 * foreseen):
        return prior
    return float(seen / foreseen)
