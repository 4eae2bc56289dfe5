"""The typical week: what earlier days say of each segment, before today's traffic is looked at.

A segment has a volume for each weekday, and one shape of day. The site has a factor for each hour
of the week. All are robust, so one spike, holiday or outage does not move them. Days and hours are
those of one zone's clocks, so a clock change moves the forecast with the audience.
"""

from datetime import timedelta
from functools import lru_cache

import numpy as np
from scipy import sparse

from adalloc.compiled import compiled
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.catalog import Catalog
from adalloc.model.periods import BUCKET, BUCKETS_A_DAY, HOUR, day_start, local_date, local_time
from adalloc.trainer.forecasting.chance import SIGMAS, Sums, robust_mean, shrunk_ratios
from adalloc.trainer.forecasting.error import ForecastError
from adalloc.trainer.forecasting.history import History
from adalloc.trainer.traffic import Pool, Traffic, numbered, share_of, sums_by

WEEK = 7 * BUCKETS_A_DAY
AN_HOUR = HOUR // BUCKET
_MOST_DAYS = 28
_MOST_BIDS = 1_500_000
_AGREEING_DAYS = 3  # the fewest that can outvote an odd one, or that make a change a lasting one
BURST_HOURS = 3  # a segment comes in bursts if so many hours of a day hold half of it
_FEWEST_EVENTS = 10  # sampled, for a set of bidders to be common
_MOST_OF_EACH = 1000  # segments of common sets, and of narrowest bidders


class Segments:
    """The groups of events whose volumes are forecast one by one. Segment 0 has the rest.

    A common set of bidders is a segment, and is an impression type of Lavastida et al. Any other
    event goes with its narrowest bidder, so a small campaign's traffic stays apart from the rest
    even where hardly two events have the same bidders.
    """

    def __init__(self, traffic: Traffic, campaigns: int) -> None:
        kinds = traffic.kinds
        kind, first = numbered(kinds)
        events = np.bincount(kind, minlength=len(first))
        largest = np.argsort(-events, kind="stable")[:_MOST_OF_EACH]
        common = largest[events[largest] >= _FEWEST_EVENTS]
        self._kinds = kinds[first[common]]
        self._breadth = sums_by(traffic.batch.campaign, traffic.bid_weight, campaigns)

        is_rare = ~np.isin(kind, common)
        narrowest = _narrowest(traffic.batch.starts, traffic.batch.campaign, self._breadth)
        events = np.bincount(narrowest[is_rare], minlength=campaigns + 1)[:campaigns]
        largest = np.argsort(-events, kind="stable")[:_MOST_OF_EACH]
        leaders = largest[events[largest] > 0]
        self._of_bidder = np.zeros(campaigns + 1, np.int64)
        self._of_bidder[leaders] = 1 + len(common) + np.arange(len(leaders))
        self.count = 1 + len(common) + len(leaders)

    def of(self, traffic: Traffic) -> Ints:
        """Each event's segment."""
        common = len(self._kinds)
        kind = numbered(np.append(self._kinds, traffic.kinds))[0][common:]
        narrowest = _narrowest(traffic.batch.starts, traffic.batch.campaign, self._breadth)
        return np.where(kind < common, 1 + kind, self._of_bidder[narrowest])


class TypicalWeek:
    """From the buckets before `until`. `pool` has their events, by segment and time of day."""

    def __init__(
        self, history: History, campaigns: int, until: int, zone: str, earlier_error: float = 0.0
    ) -> None:
        self.campaigns, self.zone = campaigns, zone
        bucket, weekday = _days_before(history, until, zone)
        known = _known(history, bucket, weekday, until)
        traffic = history.seen(np.sort(bucket[known]), _MOST_BIDS)
        self.segments, self.kinds = Segments(traffic, campaigns), traffic.distinct
        segment, rows = self.segments.of(traffic), self.segments.count
        order = np.argsort(bucket[known])
        found = order[np.searchsorted(bucket[known][order], traffic.batch.time // BUCKET)]
        day, slot = (each[found] for each in np.nonzero(known))

        # By segment, day and hour.
        cell, size = (segment * len(bucket) + day) * 24 + slot // AN_HOUR, rows * len(bucket) * 24
        seen, variance = (
            sums_by(cell, traffic.weight**power, size).reshape(rows, -1, 24) for power in (1, 2)
        )
        self.is_known: Flags = known.sum(axis=0) > 0  # by time of day
        days_known = np.maximum(known.sum(axis=0), 1)
        self._until, self._days_known = until, days_known
        site = (history.count(bucket) * known).sum(axis=0) / days_known + 1e-9 * self.is_known
        watched = known @ site / max(site.sum(), 1e-9)  # of each day's usual traffic
        whole = watched >= min(0.5, watched.max(initial=0))
        scale = 1 / np.maximum(watched, 1e-9)
        daily = Sums(seen.sum(axis=2) * scale, variance.sum(axis=2) * scale**2)
        of_whole = Sums(daily.weight[:, whole], daily.variance[:, whole])
        self._volume = _with_lasting_change(
            _volumes(of_whole, weekday[whole]), of_whole, weekday[whole]
        )

        self._proven = _proven(self._volume, of_whole, weekday[whole])

        # Neither an hour nor a day counts towards the shape, or who bids, with more than is usual.
        usual = _without_records(Sums(seen.swapaxes(1, 2), variance.swapaxes(1, 2))).swapaxes(1, 2)
        most = self._volume[:, weekday] + SIGMAS * np.sqrt(daily.variance) + 1e-9
        volume = np.minimum(usual.sum(axis=2) * scale, most)
        damping = share_of(usual, seen) * share_of(volume, usual.sum(axis=2) * scale)[..., None]
        weight = traffic.weight * damping.ravel()[cell] / days_known[slot]
        weight /= sums_by(segment, weight, rows)[segment]
        cell = segment * BUCKETS_A_DAY + slot
        self.pool = Pool(traffic.batch, weight, cell)
        self._shape = sums_by(cell, weight, rows * BUCKETS_A_DAY).reshape(rows, -1)
        # Sparse, by campaign and segment: the share of the segment's events that it bids for.
        event = traffic.batch.event
        entries = weight[event], (traffic.batch.campaign, segment[event])
        self.bidders = sparse.csr_array(entries, (campaigns, rows))
        # The variance of an expected count, for each event of it.
        self.noise: Floats = self._volume.mean(axis=1) * sums_by(segment, weight**2, rows)

        hourly = (self._shape[:, None] * known).reshape(rows, -1, 24, AN_HOUR).sum(axis=3)
        self._by_hour = self._hours_of_week(seen, volume[..., None] * hourly, weekday)
        self.is_bursty = _is_bursty(seen[:, whole], variance[:, whole])
        foreseen = _left_out(of_whole, weekday[whole])[..., None] * hourly[:, whole]
        foreseen *= self._by_hour[weekday[whole]]
        tested = Sums(seen[:, whole], variance[:, whole])
        self.error = ForecastError(self.bidders, tested, foreseen, earlier_error)

    def slots(self, buckets: Ints) -> Ints:
        """Each bucket's place in its local day."""
        return _places(buckets, self.zone) % BUCKETS_A_DAY

    def news(self, buckets: Ints) -> Floats:
        """By bucket: how much of what it shows is not in this week already."""
        return np.where(buckets < self._until, 1 - 1 / self._days_known[self.slots(buckets)], 1.0)

    def volumes(self, buckets: Ints) -> Floats:
        """Events by segment and bucket; none at a time of day that is not known."""
        weekday, slot = np.divmod(_places(buckets, self.zone), BUCKETS_A_DAY)
        by_hour = self._by_hour[weekday, slot // AN_HOUR]
        return np.asarray(self._volume[:, weekday] * self._shape[:, slot] * by_hour)

    def proven(self, buckets: Ints) -> Floats:
        """By segment and bucket: the share of `volumes` that the past has borne out."""
        return self._proven[:, _places(buckets, self.zone) // BUCKETS_A_DAY]

    def _hours_of_week(self, seen: Floats, shaped: Floats, weekday: Ints) -> Floats:
        """By weekday and hour: a factor on the shape, which keeps the day's volume as it is."""
        seen, shaped = seen.sum(axis=0).T, shaped.sum(axis=0).T
        if len(set(weekday.tolist())) < 7:
            return np.ones((7, 24))
        usual = shaped.mean(axis=1, keepdims=True)
        scale = usual / np.maximum(shaped, 1e-9)
        counts = Sums(np.where(shaped > 0, seen * scale, usual), usual * (scale + (shaped == 0)))
        found = _by_weekday(counts, weekday)
        factor = shrunk_ratios(found, Sums(usual + 0 * found.weight, 0 * found.weight)).T
        share = (self._volume.T @ self._shape).reshape(7, 24, -1).sum(axis=2) + 1e-9
        return np.asarray(factor * (share.sum(axis=1) / (share * factor).sum(axis=1))[:, None])


@compiled
def _narrowest(starts: Ints, campaign: Ints, breadth: Floats) -> Ints:
    """By event: its bidder with the least traffic, or one past the last campaign if it has none."""
    found = np.empty(len(starts) - 1, np.int64)
    for event in range(len(found)):
        found[event], least = len(breadth), np.inf
        for bid in range(starts[event], starts[event + 1]):
            if breadth[campaign[bid]] < least:
                found[event], least = campaign[bid], breadth[campaign[bid]]
    return found


def _days_before(history: History, until: int, zone: str) -> tuple[Ints, Ints]:
    """The bucket of each day and time of day, or −1 where the clocks skip it; and the weekdays."""
    past = history.buckets[history.buckets < until].tolist()
    if not past:
        return np.zeros((0, BUCKETS_A_DAY), np.int64), np.zeros(0, np.int64)
    first, last = (local_date(past[at] * BUCKET, zone) for at in (0, -1))
    first = max(first, last - timedelta(_MOST_DAYS - 1))
    days = [first + timedelta(at) for at in range((last - first).days + 2)]
    dawns = np.array([day_start(day, zone) // BUCKET for day in days])
    buckets, table = np.arange(dawns[0], dawns[-1]), np.full((len(days) - 1, BUCKETS_A_DAY), -1)
    day = np.searchsorted(dawns, buckets, "right") - 1
    table[day, _places(buckets, zone) % BUCKETS_A_DAY] = buckets
    return table, np.array([day.weekday() for day in days[:-1]], np.int64)


def _known(history: History, bucket: Ints, weekday: Ints, until: int) -> Flags:
    """Which buckets tell of the usual traffic. An empty run is an outage if the other days have
    traffic then, unless its weekday is always empty then, or if it lasts a week."""
    known = (history.first_bucket <= bucket) & (bucket < until) & ~history.calendar.covers(bucket)
    if not known.any():
        return known
    count = history.count(bucket)
    is_empty, run = count == 0, (count > 0).cumsum().reshape(count.shape)
    known &= ~is_empty | (np.bincount(run.ravel())[run] <= WEEK)
    usual = np.nanmedian(np.where(known, count, np.where(known.any(axis=0), np.nan, 0)), axis=0)
    missed = sums_by(run.ravel(), (usual * is_empty).ravel())[run]
    same_weekday = (weekday[:, None] == weekday).astype(np.float64)
    is_closed = (same_weekday @ known > 1) & (same_weekday @ (count * known) == 0)
    return np.asarray(known & ~(is_empty & (missed > SIGMAS**2) & ~is_closed))


def _without_records(days: Sums) -> Floats:
    """Days are the last axis. A record that no other day comes near may be a spike, and is cut."""
    counts, variance = days
    if counts.shape[-1] < _AGREEING_DAYS:
        return counts
    second = np.sort(counts, axis=-1)[..., -2:-1]
    ceiling = second + SIGMAS * np.sqrt(variance.mean(axis=-1, keepdims=True))
    return np.asarray(np.minimum(counts, ceiling))


def _by_weekday(days: Sums, weekday: Ints) -> Sums:
    """From rows of days to rows of weekdays. A weekday that has not been seen is like any day."""
    counts, variance = _without_records(days), days.variance
    any_day = robust_mean(counts, variance, counts)
    found = Sums(*(np.tile(x[:, None], 7) for x in (any_day, variance.mean(axis=1) / len(weekday))))
    for each in set(weekday.tolist()) if len(weekday) >= 7 else ():
        own = weekday == each
        votes = counts[:, own] if own.sum() % 2 else np.column_stack([counts[:, own], any_day])
        found.weight[:, each] = robust_mean(counts[:, own], variance[:, own], votes)
        found.variance[:, each] = variance[:, own].mean(axis=1) / own.sum()
    return found


def _volumes(days: Sums, weekday: Ints) -> Floats:
    """By segment and weekday. Weekdays differ only as far as chance cannot explain, first for the
    site and then for each segment, so a thin sample does not make one day look better."""
    if not len(weekday):
        return np.zeros((len(days.weight), 7))
    found = _by_weekday(days, weekday)
    site = Sums(*(each.sum(axis=0, keepdims=True) for each in found))
    mean = site.weight.mean() + 1e-9
    alike = found.weight.mean(axis=1, keepdims=True) * _shrunk(site, np.full((1, 7), mean)) / mean
    return _shrunk(found, alike)


def _shrunk(found: Sums, alike: Floats) -> Floats:
    """Each row is drawn towards `alike`, unless one of its weekdays is beyond chance from that.

    Otherwise an audience would be given some events on a weekday on which it never has any.
    """
    an_event = (found.variance.sum(axis=1) / (found.weight.sum(axis=1) + 1e-9))[:, None]
    is_real = (found.weight - alike) ** 2 > SIGMAS**2 * (found.variance + an_event * alike)
    drawn = alike * shrunk_ratios(found, Sums(alike, 0 * alike))
    return np.where(is_real.any(axis=1, keepdims=True), found.weight, drawn)


def _with_lasting_change(volume: Floats, days: Sums, weekday: Ints) -> Floats:
    """A segment's level moves if each of the latest days was beyond chance on the same side."""
    if len(weekday) < _AGREEING_DAYS:
        return volume
    latest, variance = (each[:, -_AGREEING_DAYS:] for each in days)
    usual = volume[:, weekday[-_AGREEING_DAYS:]]
    sides = np.sign(latest - usual) * ((latest - usual) ** 2 > SIGMAS**2 * variance)
    least = 0.01 * latest.mean(axis=1, keepdims=True) + 1e-9  # so that a new segment can grow
    change = np.median((latest + least) / (usual + least), axis=1, keepdims=True)
    moved = np.abs(sides.sum(axis=1, keepdims=True)) == _AGREEING_DAYS
    return np.asarray(np.where(moved, (volume + least) * change, np.maximum(volume, least)))


def _proven(volume: Floats, days: Sums, weekday: Ints) -> Floats:
    """By segment and weekday, as a share of its volume. A weekday has proved busier than an
    ordinary day only as far as all of its days were, and more than one: the rest may be news."""
    reached = days.weight + SIGMAS * np.sqrt(days.variance)
    proven = np.tile(np.median(volume, axis=1, keepdims=True), 7)
    for each in np.flatnonzero(np.bincount(weekday) > 1):
        proven[:, each] = np.maximum(proven[:, each], reached[:, weekday == each].min(axis=1))
    return share_of(proven + 1, volume + 1)


def _left_out(days: Sums, weekday: Ints) -> Floats:
    """By segment and day: the volume that the other days foretell for it."""
    foretold = np.zeros(days.weight.shape)
    for day, others in enumerate(~np.eye(len(weekday), dtype=np.bool_)):
        rest = Sums(days.weight[:, others], days.variance[:, others])
        foretold[:, day] = _volumes(rest, weekday[others])[:, weekday[day]]
    return foretold


def _is_bursty(seen: Floats, variance: Floats) -> Flags:
    """By segment: whether half of its traffic, beyond chance, comes in a few hours of each day."""
    busiest = np.argsort(seen, axis=2)[..., -BURST_HOURS:]
    burst, noise = (np.take_along_axis(x, busiest, axis=2).sum(axis=2) for x in (seen, variance))
    is_burst = burst - SIGMAS * np.sqrt(noise) > seen.sum(axis=2) / 2
    return np.asarray(2 * is_burst.sum(axis=1) > seen.any(axis=2).sum(axis=1))


def is_running(catalog: Catalog, buckets: Ints) -> Flags:
    """By campaign and bucket: whether it is scheduled then, and not paused."""
    hours = np.array([_places(buckets, zone) // AN_HOUR for zone in catalog.zones], np.int64)
    own = hours.reshape(-1, len(buckets))[catalog.zone[: len(catalog.ids)]]
    return np.asarray(np.take_along_axis(catalog.schedule, own, axis=1) & ~catalog.paused[:, None])


def _places(buckets: Ints, zone: str) -> Ints:
    """Each bucket's place in the local week, from Monday 00:00."""
    day, within = np.divmod(buckets, BUCKETS_A_DAY)
    days, row = np.unique(day, return_inverse=True)
    table = np.array([_places_of_day(each, zone) for each in days.tolist()], np.int64)
    return np.asarray(table.reshape(-1, BUCKETS_A_DAY)[row, within])


@lru_cache(maxsize=1 << 12)
def _places_of_day(utc_day: int, zone: str) -> Ints:
    moments = (local_time(utc_day * BUCKETS_A_DAY + at, zone) for at in range(BUCKETS_A_DAY))
    minutes = [(each.weekday() * 24 + each.hour) * 60 + each.minute for each in moments]
    return np.array(minutes, np.int64) * AN_HOUR // 60
