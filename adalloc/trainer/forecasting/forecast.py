"""The traffic still to come, for the day plan and the flight plan alike.

It is a table of volumes by row and bucket, and the events that stand for each row. The rows are the
typical week's segments, at today's levels, and two more that are drawn from the latest events: one
for the times of day that no earlier day tells of, and one for audiences that are new.
"""

from functools import cached_property
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.catalog import Catalog
from adalloc.model.periods import BUCKET, BUCKETS_A_DAY, day_end, day_start, local_date
from adalloc.model.plan import Plan
from adalloc.trainer.forecasting.chance import SIGMAS, Sums, shrunk_ratios
from adalloc.trainer.forecasting.cold_start import best_half_life, ordinary_day
from adalloc.trainer.forecasting.error import remembered
from adalloc.trainer.forecasting.history import History
from adalloc.trainer.forecasting.week import AN_HOUR, TypicalWeek
from adalloc.trainer.traffic import Pool, Traffic, concatenate, share_of, sums_by

MEMORY = 12 * AN_HOUR  # the buckets that the forecast adapts to
_SAMPLED_BIDS, _BIDS_A_CAMPAIGN = 100_000, 400  # that stand for a day: at least, and a campaign
_EVENTS_A_KIND = 300  # but no more than this for each distinct event
COARSE = 0.2  # of those bids: the sample wherever a rough picture is enough
_FEWEST_BIDS = 30  # for their mean to be about normal
_HALF_LIFE = 4 * AN_HOUR  # of what a bucket teaches about the mix of segments
_NOVEL = 10  # times its usual traffic, from which a segment's own history says little of it


class Levels(NamedTuple):
    """How the last hours differ from the typical week. On a day like the others, each level is
    1."""

    by_segment: Floats
    is_novel: Flags  # by segment: whether it is forecast from its latest events
    novelty: float  # the novel segments' traffic, against the site's usual
    fade: Floats  # by bucket: its weight in the mix


class Forecaster:
    """Keeps the typical week from one round of training to the next, until a day is added.

    Make a new one after an edit that changes which events a campaign bids on, or at what price.
    """

    def __init__(self) -> None:
        self._made: tuple[object, TypicalWeek] | None = None

    def forecast(
        self, history: History, catalog: Catalog, now: int, previous: Plan | None = None
    ) -> "Forecast":
        zone = catalog.main_zone
        dawn = day_start(local_date(now, zone), zone) // BUCKET
        # Old buckets leave the sample all day, and late events trickle in: neither is a reason.
        last_week = history.count(np.arange(dawn - 7 * BUCKETS_A_DAY, dawn)).sum()
        made_of = dawn, zone, catalog.ids, history.calendar, f"{last_week:.2e}"
        if self._made is None or self._made[0] != made_of:
            error = remembered(previous, local_date(now, zone), zone)
            self._made = made_of, TypicalWeek(history, len(catalog.ids), dawn, zone, error)
        return Forecast(history, self._made[1], now)


class Forecast:
    """What could be foreseen at one moment, using no bucket that starts at or after it."""

    def __init__(self, history: History, week: TypicalWeek, now: int, effort: float = 1.0) -> None:
        """`effort` scales how many events are looked at."""
        self.history, self.week, self.now = history, week, now
        self.bids = effort * max(_SAMPLED_BIDS, _BIDS_A_CAMPAIGN * week.campaigns)
        self._bucket, today = now // BUCKET, local_date(now, week.zone)
        dawn, midnight = day_start(today, week.zone), day_end(today, week.zone)
        self._today = np.arange(dawn // BUCKET, midnight // BUCKET)
        # An empty bucket may be an outage, which says nothing of the traffic that follows it.
        past = history.buckets[history.buckets * BUCKET < now]
        latest = min(self._bucket - MEMORY, self._today[0])
        self._recent = past[past >= latest] if (past >= latest).any() else past[-MEMORY:]
        self._seen = history.seen(self._recent, self.bids)
        self._segment = week.segments.of(self._seen)
        self._column = np.searchsorted(self._recent, self._seen.batch.time // BUCKET)

        shape = week.segments.count, len(self._recent)
        cell = self._segment * shape[1] + self._column
        sums = (sums_by(cell, self._seen.weight**power, shape[0] * shape[1]) for power in (1, 2))
        self._by_segment = seen = Sums(*(each.reshape(shape) for each in sums))
        factor = history.calendar.factor(self._recent, unknown=0.0)
        self._compared = (self._recent >= self._bucket - MEMORY) & ~self.is_cold(self._recent)
        self._compared &= factor > 0
        passed = np.minimum(now / BUCKET - self._recent, 1)
        usual = (week.volumes(self._recent) * factor * passed)[:, self._compared]
        steady = ~week.is_bursty[:, None]
        self._levels = levels_of(
            Sums(*(each[:, self._compared] * steady for each in seen)),
            Sums(usual * steady, usual * steady * week.noise[:, None]),
            self._bucket - self._recent[self._compared] * 1.0,
            week.news(self._recent[self._compared]),
        )
        found = (seen.weight * steady) @ self._compared
        found, due = (week.bidders @ each for each in (found, (usual * steady).sum(axis=1)))
        # By campaign: the share of the last hours' usual traffic that has not come.
        self.slump = share_of(due - found, due) * (due - found > SIGMAS * np.sqrt(due))

    def is_cold(self, buckets: Ints) -> Flags:
        """By bucket: whether no earlier day tells what to expect in it."""
        return ~self.week.is_known[self.week.slots(buckets)]

    def usual(self, buckets: Ints) -> Floats:
        """Events by row and bucket, before `level`."""
        known, cold = self.week.volumes(buckets), self.is_cold(buckets)
        guessed = self._ordinary_day[buckets % BUCKETS_A_DAY] * cold if cold.any() else 0.0 * cold
        novel = self._levels.novelty * (~self.week.is_bursty @ known)
        return np.vstack([known, guessed, novel])

    def level(self, buckets: Ints) -> Floats:
        """By row and bucket: the factor on `usual`. Today's levels fade within about two days."""
        lasts = 0.5 ** ((np.maximum(buckets - self._bucket, 0) / BUCKETS_A_DAY) ** 2)
        level = 1 + (self._levels.by_segment[:, None] - 1) * lasts
        is_today = (self._bucket <= buckets) & (buckets <= self._today[-1])
        # A burst may come at another hour, so what has come of it counts against the day's total.
        seen, before, later = (each[self.week.is_bursty, None] for each in self._so_far)
        to_come = share_of(before + later + 1 - seen, later + 1e-9)
        level[self.week.is_bursty] = np.where(is_today, to_come, 1)
        level = np.vstack([level, np.ones(len(buckets)), lasts])
        return np.asarray(level * self.history.calendar.factor(buckets))

    def proven_level(self, buckets: Ints) -> Floats:
        """`level`, without today's rise, or the part of a busy weekday that may have been news."""
        proven = np.pad(self.week.proven(buckets), ((0, 2), (0, 0)), constant_values=1)
        return np.minimum(self.level(buckets), proven * self.history.calendar.factor(buckets))

    def volumes(self, buckets: Ints) -> Floats:
        """Events by row and bucket."""
        return self.usual(buckets) * self.level(buckets)

    @cached_property
    def bidders(self) -> Any:
        """Sparse, by campaign and row: the share of the row's events that the campaign bids for."""
        shares = np.zeros((self.week.campaigns, 2))
        for row, used in enumerate((not self.week.is_known.all(), self._levels.novelty)):
            if used and self._seen.volume:
                pool = self._novel if row else self._lately
                by_bid = pool.weight[pool.batch.event] / pool.weight.sum()
                shares[:, row] = sums_by(pool.batch.campaign, by_bid, len(shares))
        return sparse.hstack([self.week.bidders, shares], format="csr")

    def error(self, span_ms: Ints) -> Floats:
        """By campaign and span: the standard deviation of the logarithm of its traffic. It is the
        past's, and more in a slump, which may be the start of a holiday."""
        return self.week.error.over(span_ms, self.slump)

    @cached_property
    def come_early(self) -> Floats:
        """By campaign: the share of the rest of today's forecast that is in doubt because more than
        usual has come. An excess may be later traffic come early, and a rise may not last."""
        (seen, before, later), level = self._so_far, self.level(np.array([self._bucket]))[:-2, 0]
        rise, chance = (level - 1).clip(0), SIGMAS * np.sqrt(seen + before * self.week.noise)
        early = (seen - before * (1 + rise) - chance).clip(0) + later * rise / 2
        early, later = (
            self.week.bidders @ x for x in (early.clip(0, later * level), later * level)
        )
        return share_of(early, later)

    def traffic(self, buckets: range, detail: float = 1.0) -> Traffic:
        """The events of these buckets, in bucket order. `detail` scales how many stand for them."""
        numbers = np.array(buckets, np.int64)
        drawn, _, column = self.draw(self.volumes(numbers), numbers, detail * self.bids)
        time = numbers[column] * BUCKET + drawn.batch.time % BUCKET
        moved = Traffic(drawn.batch._replace(time=time), drawn.weight)
        return moved.take(np.argsort(column, kind="stable"))

    def draw(self, volume: Floats, buckets: Ints, bids: float) -> tuple[Traffic, Ints, Ints]:
        """Events with about so many bids for a table like `volumes`; their rows and columns."""
        known = self.week.segments.count
        most = self._kinds * _EVENTS_A_KIND * bids / self.bids
        events = min(bids / self.history.bids_an_event, most)
        share = volume.sum(axis=1) / max(volume.sum(), 1e-9)
        usual, place = self._draw_usual(volume[:known], buckets, events * share[:known].sum())
        parts, places = [self._repriced(usual)], [place]
        for row in known + np.flatnonzero(share[known:]):
            pool = self._lately if row == known else self._novel
            cell, count = np.zeros((1, len(buckets)), np.int64), events * share[row]
            drawn, place = pool.draw(cell, volume[None, row], count, self._bucket, shuffled=True)
            parts.append(drawn)
            places.append(place + row * len(buckets))
        rows, columns = np.divmod(np.concatenate(places), max(len(buckets), 1))
        return self.history.as_billed(concatenate(parts)), rows, columns

    def _draw_usual(self, volume: Floats, buckets: Ints, events: float) -> tuple[Traffic, Ints]:
        cell = np.arange(len(volume))[:, None] * BUCKETS_A_DAY + self.week.slots(buckets)
        return self.week.pool.draw(cell, volume, events, self._bucket)

    @cached_property
    def _kinds(self) -> int:
        return max(self.week.kinds, self._seen.distinct)

    @cached_property
    def _ordinary_day(self) -> Floats:
        return ordinary_day(self.history, self.now, self.week.zone)

    @cached_property
    def _lately(self) -> Pool:
        latest = np.flatnonzero(self._column >= len(self._recent) - MEMORY // 2)
        half_life = best_half_life(self._seen.take(latest), self.week.campaigns)
        age = np.minimum(self._recent[-1] - self._recent, MEMORY)
        return self._pool_of(0.5 ** (age[self._column] / half_life))

    @cached_property
    def _novel(self) -> Pool:
        fade = np.zeros(len(self._recent))
        fade[self._compared] = self._levels.fade
        return self._pool_of(fade[self._column] * self._levels.is_novel[self._segment])

    def _pool_of(self, factor: Floats) -> Pool:
        return Pool(self._seen.batch, self._seen.weight * factor, np.zeros(len(factor), np.int64))

    @cached_property
    def _so_far(self) -> tuple[Floats, Floats, Floats]:
        """By segment: today's events so far, and those of its usual day before now and after."""
        usual = self.week.volumes(self._today) * self.history.calendar.factor(self._today)
        to_come = np.clip(self._today + 1 - self.now / BUCKET, 0, 1)
        seen = self._by_segment.weight @ (self._recent >= self._today[0])
        return seen, usual @ (1 - to_come), usual @ to_come

    def _repriced(self, traffic: Traffic) -> Traffic:
        batch, ratio = traffic.batch, self._price_ratio[traffic.batch.campaign]
        charge, use = (np.rint(x * ratio).astype(np.int64) for x in (batch.charge, batch.use))
        return Traffic(batch._replace(charge=charge, use=use), traffic.weight)

    @cached_property
    def _price_ratio(self) -> Floats:
        """By campaign: how its bids have changed on like events, if that is beyond chance."""
        campaigns, buckets = self.week.campaigns, self._recent
        if self._kinds < self.week.segments.count:  # every segment has fixed prices
            return np.ones(campaigns)
        fade = 0.5 ** ((self._bucket - buckets) / AN_HOUR) * self._compared
        like = self._by_segment.weight * fade * (self.week.volumes(buckets) > 0)
        usual = self._draw_usual(like, buckets, self._seen.batch.size / 2)[0]
        seen = self._seen.scaled(fade[self._column] * (like > 0)[self._segment, self._column])
        (now, now_error), (then, then_error) = (_mean_bids(x, campaigns) for x in (seen, usual))
        sure = (np.abs(now - then) > SIGMAS * np.sqrt(now_error + then_error) + 0.5) & (then > 0)
        return np.where(sure, now / np.where(sure, then, 1), 1.0)


def levels_of(seen: Sums, usual: Sums, age_buckets: Floats, news: Floats) -> Levels:
    """Both are by segment and bucket, oldest first. `news` is `TypicalWeek.news`."""
    site = _site_level(np.stack([seen.weight.sum(axis=0), usual.weight.sum(axis=0)], axis=1)[::-1])
    fade = news * 0.5 ** (age_buckets / _HALF_LIFE)
    found, foreseen = (Sums(each.weight @ fade, each.variance @ fade**2) for each in (seen, usual))
    if not (found.weight.any() and foreseen.weight.any()):
        return Levels(np.full(len(found.weight), site), found.weight < 0, 0.0, fade)
    is_novel = found.weight - SIGMAS * np.sqrt(found.variance) > _NOVEL * foreseen.weight
    lately = found.weight.sum() / foreseen.weight.sum()
    known = Sums(*(each * ~is_novel for each in found))
    common = known.weight.sum() / max(foreseen.weight @ ~is_novel, 1e-9)
    scaled = Sums(foreseen.weight * ~is_novel * common, foreseen.variance * ~is_novel * common**2)
    own = common * shrunk_ratios(known, scaled)
    # A surge in one segment raises the site's level for a while, and says nothing of the others.
    is_surge = (1 - site / lately) * found.weight.sum() > SIGMAS * np.sqrt(found.variance.sum())
    own = np.maximum(own * site / lately, np.minimum(own, site) * is_surge)
    novelty = site * float(found.weight @ is_novel / found.weight.sum())
    return Levels(np.where(is_novel, min(site, 1.0), own), is_novel, novelty, fade)


def _site_level(newest_first: Floats) -> float:
    """From rows of events seen and foreseen.

    Traffic that has come is certain, and traffic that is expected is not. So this is the lower of
    what the latest half hour and most of the hours show: a slump counts at once, and a rise once it
    has lasted.
    """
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


def _mean_bids(traffic: Traffic, campaigns: int) -> tuple[Floats, Floats]:
    """By campaign: the mean bid, and the variance of that mean, which is inf on few bids."""
    each, price = traffic.bid_weight, traffic.batch.use * 1.0
    weight, squares, money, money_squared = (
        sums_by(traffic.batch.campaign, terms, campaigns)
        for terms in (each, each**2, each * price, each * price**2)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        mean, bids = money / weight, weight**2 / squares
        variance = np.maximum(money_squared / weight - mean**2, 0) / bids
    return np.nan_to_num(mean), np.where(bids >= _FEWEST_BIDS, variance, np.inf)
