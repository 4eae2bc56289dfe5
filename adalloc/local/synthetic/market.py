"""A made-up publisher: readers in several countries, and campaigns that buy some of its topics.

Each country wakes at its own hour, and each topic has a time of day when it is read most. A bid is
the campaign's CPM, times how much every bidder likes this reader, times the campaign's own opinion.
"""

from collections.abc import Iterator
from datetime import date
from typing import Literal, NamedTuple

import numpy as np

from adalloc.model.arrays import Floats, Ints, starts_of
from adalloc.model.campaign import Campaign, Pacing, Targeting
from adalloc.model.periods import BUCKET, BUCKETS_A_DAY, HOUR, day_start

Change = Literal["none", "slump", "spike", "shift"]

COUNTRIES = ("DE", "FR", "GB", "US", "BR", "IN")
DEVICES = ("phone", "desktop", "tablet")
_COUNTRY_SHARE = np.array([0.30, 0.18, 0.18, 0.20, 0.06, 0.08])
_UTC_OFFSET = np.array([1, 1, 0, -6, -3, 5.5])
_DEVICE_SHARE = np.array([0.62, 0.30, 0.08])
_TRADES = ("shoes", "travel", "bank", "games", "cars", "food", "music", "phones", "books", "homes")
_BUYERS_A_TOPIC = 8.3  # which leaves about six bids an event after the other targeting
_PILOT_EVENTS = 200_000
_WEEKEND = 0.75  # of a working day's traffic
_HOURS = (np.arange(BUCKETS_A_DAY) + 0.5) * BUCKET / HOUR


class Visits(NamedTuple):
    """Events in time order. Event e has the bids starts[e]:starts[e + 1]."""

    time: Ints
    topic: Ints
    country: Ints
    device: Ints
    starts: Ints
    campaign: Ints
    price: Ints


class Market:
    def __init__(
        self,
        seed: int = 0,
        campaigns: int = 200,
        events: int = 200_000,
        weekly: bool = False,
        rough: bool = False,
    ) -> None:
        """`events` is the mean for a day. If `weekly`, weekends have fewer, on other topics.

        If `rough`, the days have the `roughness` of a real site's.
        """
        self.seed, self.events, self._weekly, self._rough = seed, events, weekly, rough
        rng = np.random.default_rng([seed, 0])
        self.ids = [f"{_TRADES[at % len(_TRADES)]}-{at + 1:03d}" for at in range(campaigns)]
        self._cpm = np.rint(rng.lognormal(np.log(400), 0.4, campaigns)).astype(np.int64) * 10_000
        self._countries = _subsets(rng, campaigns, len(COUNTRIES), choosy=0.4)
        self._devices = _subsets(rng, campaigns, len(DEVICES), choosy=0.25)

        topics = max(12, campaigns // 2)
        self.topics = [f"topic-{at + 1}" for at in range(topics)]
        self._popularity = rng.lognormal(0, 0.9, topics)
        self._favourite_hour = rng.uniform(0, 24, topics)
        appetite = rng.lognormal(0, 0.8, campaigns)
        extra = max(0, round(topics * min(_BUYERS_A_TOPIC, campaigns / 2)) - campaigns)
        buyer = np.append(np.arange(campaigns), _choose(rng, appetite, extra))
        bought = np.unique(rng.integers(topics, size=len(buyer)) * campaigns + buyer)
        self._topic_of, self._buyer = np.divmod(bought, campaigns)
        self._first_buyer = starts_of(np.bincount(self._topic_of, minlength=topics))

    def campaigns(self, pacing: Pacing = "even", attrs: bool = False) -> list[Campaign]:
        """Most have a daily budget and some an impression goal, near their share of the traffic."""
        rng = np.random.default_rng([self.seed, 1])
        count, pilot = len(self.ids), max(_PILOT_EVENTS, 20 * len(self.ids))
        wins = np.zeros(count)
        for visits in self._day(rng, 0, "none", pilot):
            rivals = np.diff(visits.starts)
            wins += np.bincount(
                visits.campaign, np.repeat(1 / np.maximum(rivals, 1), rivals), count
            )
        wins = np.maximum(wins * self.events / pilot * rng.lognormal(-0.1, 0.5, count), 10)
        is_contract = rng.random(count) < 0.15
        budget = np.ceil(wins * self._cpm / 1000 * (1 if attrs else 1.2) / 10_000) * 10_000
        order = np.argsort(self._buyer, kind="stable")
        topics = np.split(self._topic_of[order], starts_of(np.bincount(self._buyer))[1:-1])
        return [
            Campaign(
                id=name,
                pacing=pacing,
                daily_budget_micros=None if is_contract[at] else int(budget[at]),
                daily_impressions=int(0.7 * wins[at]) if is_contract[at] else None,
                cpm_micros=int(self._cpm[at]),
                targeting=self._targeting(at, topics[at]),
            )
            for at, name in enumerate(self.ids)
        ]

    def day(self, day: date, change: Change = "none", typical: bool = False) -> Iterator[Visits]:
        """One UTC day, a quarter of an hour at a time. A `typical` one is not rough."""
        rng = np.random.default_rng([self.seed, day.toordinal()])
        weekend = self._weekly and day.weekday() >= 5
        factor = None
        if self._rough and not typical:
            is_holiday, factor = roughness(self.seed, day, _HOURS, len(self.topics))
            weekend |= is_holiday
        return self._day(rng, day_start(day, "UTC"), change, self.events, weekend, factor)

    def _day(
        self,
        rng: np.random.Generator,
        midnight: int,
        change: Change,
        events: int,
        weekend: bool = False,
        factor: Floats | None = None,
    ) -> Iterator[Visits]:
        hour = _HOURS
        awake = _COUNTRY_SHARE * _wave(hour[:, None] + _UTC_OFFSET, peak=17, depth=0.9)
        volume = awake.sum(axis=1) / awake.sum() * events
        popularity = self._popularity
        if weekend:
            leisure = np.random.default_rng([self.seed, 3]).lognormal(0, 0.8, len(popularity))
            volume, popularity = volume * _WEEKEND, popularity * leisure
        if change == "slump":  # a traffic source is lost in the afternoon
            volume = volume * np.where(hour >= 13, 0.5, 1)
        elif change == "spike":  # breaking news
            volume = volume * (1 + 4 * np.exp(-(((hour - 10.5) / 0.9) ** 2)))
        elif change == "shift":  # other topics are in fashion
            popularity = popularity * rng.lognormal(0, 0.9, len(popularity))
        interest = popularity * _wave(hour[:, None], self._favourite_hour, depth=1.0)
        if factor is not None:
            volume = volume * (interest * factor).sum(axis=1) / interest.sum(axis=1)
            interest *= factor + 1e-12
        for bucket, count in enumerate(rng.poisson(volume)):
            time = midnight + bucket * BUCKET + np.sort(rng.integers(BUCKET, size=count))
            topic, country = (_choose(rng, each[bucket], count) for each in (interest, awake))
            yield self._auction(rng, time, topic, country, _choose(rng, _DEVICE_SHARE, count))

    def _auction(
        self, rng: np.random.Generator, time: Ints, topic: Ints, country: Ints, device: Ints
    ) -> Visits:
        sizes = np.diff(self._first_buyer)[topic]
        event = np.repeat(np.arange(len(time)), sizes)
        place = np.arange(len(event)) - starts_of(sizes)[event]
        campaign = self._buyer[self._first_buyer[topic[event]] + place]
        wants = self._countries[campaign, country[event]] & self._devices[campaign, device[event]]
        event, campaign = event[wants], campaign[wants]
        liking = rng.lognormal(0, 0.25, len(time))[event] * rng.lognormal(0, 0.25, len(event))
        price = np.ceil(self._cpm[campaign] / 1000 * liking).astype(np.int64)
        starts = starts_of(np.bincount(event, minlength=len(time)))
        return Visits(time, topic, country, device, starts, campaign, price)

    def _targeting(self, campaign: int, topics: Ints) -> Targeting:
        include = {"topic": tuple(self.topics[at] for at in topics.tolist())}
        for name, values, wanted in (
            ("country", COUNTRIES, self._countries[campaign]),
            ("device", DEVICES, self._devices[campaign]),
        ):
            if not wanted.all():
                include[name] = tuple(values[at] for at in np.flatnonzero(wanted).tolist())
        return Targeting(include=include)


def _subsets(rng: np.random.Generator, campaigns: int, values: int, choosy: float) -> np.ndarray:
    """Which values each campaign accepts: all, or for the choosy about half and at least one."""
    accepts = (rng.random((campaigns, values)) < 0.5) | (rng.random((campaigns, 1)) > choosy)
    accepts[np.arange(campaigns), rng.integers(values, size=campaigns)] = True
    return np.asarray(accepts)


def _wave(hour: Floats | float, peak: Floats | float, depth: float) -> Floats:
    return np.asarray(np.exp(depth * np.cos((hour - peak) * np.pi / 12)))


def _choose(rng: np.random.Generator, weights: Floats, count: int) -> Ints:
    return np.asarray(rng.choice(len(weights), count, p=weights / weights.sum()))


class Roughness(NamedTuple):
    """What happens to a real site in a day: luck, news, outages, holidays and bursts."""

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
