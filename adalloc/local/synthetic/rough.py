"""What happens to a real site's traffic: good and bad days, news, outages, holidays and bursts."""

from datetime import date
from typing import NamedTuple

import numpy as np

from adalloc.model.arrays import Floats


class Roughness(NamedTuple):
    is_holiday: bool  # read like a weekend
    factor: Floats  # on the traffic, by time of day and topic


def roughness(seed: int, day: date, hour: Floats, topics: int) -> Roughness:
    """Each day's is drawn apart from every other's, so any range of days can be made alone."""

    def chance(*key: int) -> np.random.Generator:
        return np.random.default_rng([seed, 4, *key])

    rng, ordinal = chance(0, day.toordinal()), day.toordinal()
    # A day shares most of its luck with its neighbours.
    luck = np.sum([chance(1, ordinal - back).normal(0, 0.05, topics + 1) for back in range(3)], 0)
    factor = np.tile(np.exp(luck[0] + luck[1:]), (len(hour), 1))

    # The first topic is a newsletter: it is read in the hour after it goes out, whenever that is.
    sent = np.clip(rng.normal(9, 2), 1, 22)
    factor[:, 0] *= np.where((sent <= hour) & (hour < sent + 1), 20, 0.1)

    if rng.random() < 0.25:  # news breaks on some topics, and fades over a few hours
        since, height = hour - rng.uniform(5, 21), rng.uniform(3, 15)
        story = height * np.exp(-since.clip(0) / 2) * (since >= 0)
        factor *= 1 + np.outer(story, rng.random(topics) < 0.2)
    if rng.random() < 0.08:  # the site or its feed is down
        start = rng.uniform(0, 20)
        factor[(start <= hour) & (hour < start + rng.uniform(1, 6))] = 0
    is_holiday = bool(chance(2, ordinal // 2).random() < 0.1)  # each lasts two days
    return Roughness(is_holiday, factor * (0.75 if is_holiday else 1))
