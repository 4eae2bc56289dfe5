"""The traffic from now to the last booked end, merged by who may bid on it.

Each kind of event is cut at the edges of the periods, and at the start, the end and the scheduled
hours of each of its own bidders. So a booking of twenty minutes is seen as exactly three months
ahead as it is tomorrow, however long the period that it falls in.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import UNITS
from adalloc.model.periods import BUCKET, HOUR, local_time
from adalloc.solver.dual import Bids, amounts
from adalloc.trainer.flights.audience import Audience, audience_of
from adalloc.trainer.flights.periods import edges_from
from adalloc.trainer.flights.pieces import HOURS_A_WEEK, Bookings, Pieces, bids_in, cut_up
from adalloc.trainer.flights.thinning import thinned
from adalloc.trainer.forecast import Forecast
from adalloc.trainer.history import WEEK, History
from adalloc.trainer.merging import merged
from adalloc.trainer.traffic import sums_by

_MOST_BIDS = 2_500_000


@dataclass(frozen=True)
class FlightForecast:
    catalog: Catalog
    edges: Ints  # now, and the end of each period
    bids: Bids  # only eligible ones; a column is campaign × `periods` + period
    evidence: Floats  # as in `Audience`
    weekly_change: float = math.inf  # as in `History`

    @property
    def periods(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def eligible(self) -> Floats:
        """By campaign, period and unit: what it would use if it won every event that it may."""
        return self.use(np.ones(len(self.bids.price)))

    def use(self, share: Floats) -> Floats:
        """By campaign, period and unit, if each bid took this share of its event."""
        campaigns = len(self.catalog.ids)
        return amounts(self.bids, share, campaigns * self.periods).reshape(campaigns, -1, UNITS)

    def events(self, chosen: Flags) -> Floats:
        """By account and period: the events with one of these bids. None counts twice."""
        bids, accounts = self.bids, len(self.catalog.accounts)
        event = np.repeat(np.arange(len(bids.weight)), np.diff(bids.starts))[chosen]
        column, cells = bids.column[chosen], accounts * self.periods
        own = sums_by(column, bids.weight[event], cells)
        advertiser = self.catalog.advertiser[column // self.periods]
        cell = advertiser * self.periods + column % self.periods
        event, cell = np.divmod(np.unique((event * cells + cell)[advertiser != NONE]), cells)
        return (own + sums_by(cell, bids.weight[event], cells)).reshape(accounts, -1)

    def scaled(self, factor: Floats) -> "FlightForecast":
        """With each period's traffic multiplied by its factor."""
        period = self.bids.column[self.bids.starts[:-1]] % self.periods
        return replace(self, bids=self.bids._replace(weight=self.bids.weight * factor[period]))


def forecast_flights(catalog: Catalog, history: History, now: int) -> FlightForecast:
    """The history must hold some traffic, and its bids must be for this catalog's campaigns."""
    edges, campaigns = edges_from(catalog, now), len(catalog.ids)
    hourly, level = _volumes(Forecast(history, campaigns, now, zone=catalog.main_zone), edges)
    forecast = flights_on(catalog, audience_of(history, campaigns), edges, hourly, level)
    return replace(forecast, weekly_change=history.weekly_change(now // BUCKET))


def flights_on(
    catalog: Catalog, audience: Audience, edges: Ints, hourly: Floats, level: Floats
) -> FlightForecast:
    """`hourly` is the events in each hour of a usual week, and `level` a factor for each period."""
    shares = (audience.by_weekday.T @ audience.by_hour).ravel()
    runs = _runs(catalog, int(edges[0])) & ~catalog.paused[:, None]
    bookings = Bookings(catalog.flight, runs, catalog.share_of_voice)
    pieces = cut_up(audience, hourly / np.maximum(shares, 1e-12), bookings, edges)

    # Near periods are short and matter most, so each period is given the same detail.
    volume = np.bincount(pieces.period, pieces.weight)[pieces.period]
    importance = pieces.weight / volume * audience.rarity[pieces.kind]
    kept, factor = thinned(importance, pieces.size, _MOST_BIDS)
    pieces = Pieces._make(column[kept] for column in pieces)
    pieces = pieces._replace(weight=pieces.weight * factor * level[pieces.period])
    bids = bids_in(pieces, audience.kinds, bookings, len(edges) - 1)
    return FlightForecast(catalog, edges, merged(bids), audience.evidence)


def usual_week(history: History, now: int, zone: str) -> Floats:
    """The events in each hour of the week, going by all of the history and by no latest trend."""
    volume = history.volumes(now // BUCKET)
    guessed = Forecast(history, 0, now, zone=zone).volumes(range(WEEK))
    return np.asarray(np.where(np.isnan(volume), guessed, volume).reshape(HOURS_A_WEEK, -1).sum(1))


def _volumes(forecast: Forecast, edges: Ints) -> tuple[Floats, Floats]:
    """The events in each hour of a usual week, and each period's level against that.

    The level is not 1 while a surge or a slump of the last hours is expected to go on.
    """
    first = int(edges[0]) // BUCKET
    coming, usual = forecast.volumes(range(first, first + 2 * WEEK)).reshape(2, WEEK)
    buckets = np.arange(first, first + WEEK + 1)
    hourly = np.bincount(buckets[:-1] * BUCKET // HOUR % HOURS_A_WEEK, usual)
    expected, as_usual = (
        np.diff(np.interp(edges, buckets * BUCKET, np.append(0, volume.cumsum())))
        for volume in (coming, usual)
    )
    level = np.divide(expected, as_usual, out=np.ones(len(expected)), where=as_usual > 0)
    return np.asarray(hourly, np.float64), level


def _runs(catalog: Catalog, now: int) -> np.ndarray:
    """By campaign and UTC hour of the week: whether it is scheduled, on this week's clocks."""
    runs = np.ones((len(catalog.ids), HOURS_A_WEEK), np.bool_)
    zone, scheduled = catalog.zone[: len(catalog.ids)], ~catalog.schedule.all(axis=1)
    hours = now // HOUR + (np.arange(HOURS_A_WEEK) - now // HOUR) % HOURS_A_WEEK
    for each in np.unique(zone[scheduled]):
        moments = [local_time(at, catalog.zones[each]) for at in (hours * HOUR // BUCKET).tolist()]
        there = scheduled & (zone == each)
        runs[there] = catalog.schedule[there][:, [at.weekday() * 24 + at.hour for at in moments]]
    return runs
