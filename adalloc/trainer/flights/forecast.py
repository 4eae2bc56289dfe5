"""The traffic from now to the last booked end, merged by who may bid on it.

Each kind of event is cut at the edges of the periods, and at the start, the end and the scheduled
hours of each of its own bidders. So a booking of twenty minutes is seen as exactly three months
ahead as it is tomorrow, however long the period that it falls in.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from adalloc.allocators.solver.dual import Bids, amounts
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import IMPRESSIONS, IS_TOTAL, UNITS
from adalloc.model.money import NO_LIMIT
from adalloc.model.periods import BUCKET, DAY, HOUR, local_time
from adalloc.trainer.flights.audience import HOURS_A_WEEK, Audience, audience_of
from adalloc.trainer.flights.periods import edges_from
from adalloc.trainer.flights.pieces import Bookings, Pieces, bids_in, cut_up
from adalloc.trainer.forecasting.error import factor_at
from adalloc.trainer.forecasting.forecast import Forecast
from adalloc.trainer.merging import merged
from adalloc.trainer.traffic import sums_by

_MOST_BIDS = 2_500_000
_UNSURE_FROM = 12 * HOUR  # the error grows from nothing now to all of it this far ahead


@dataclass(frozen=True)
class FlightForecast:
    catalog: Catalog
    edges: Ints  # now, and the end of each period
    bids: Bids  # only eligible ones; a column is campaign × `periods` + period
    reach: Floats  # by campaign: the share of its matching traffic that is in `bids`
    usual_error: Floats  # by campaign: `Forecast.error` over the rest of its flight

    @property
    def periods(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def eligible(self) -> Floats:
        """By campaign, period and unit: what it would use if it won every event that it may."""
        return self.use(np.ones(len(self.bids.price)))

    @property
    def matching(self) -> Floats:
        """What `eligible` would be without frequency caps."""
        return self.eligible / self.reach[:, None, None]

    @cached_property
    def error(self) -> Floats:
        """By campaign: the standard deviation of the logarithm of its traffic, chance included."""
        events = self.eligible[..., IMPRESSIONS].sum(axis=1)
        return np.asarray(np.sqrt(self.usual_error**2 + 1 / (events + 1)))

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

    def moved(self, deviations: Floats | float) -> "FlightForecast":
        """With each campaign's traffic moved by so many standard deviations, all the same way.

        An event moves as far as any of its bidders asks.
        """
        bids, ahead = self.bids, (self.edges[:-1] + self.edges[1:]) / 2 - self.edges[0]
        if not len(bids.weight):
            return self
        change = np.outer(deviations * self.error, np.minimum(ahead / _UNSURE_FROM, 1)).ravel()
        furthest = np.maximum.reduceat(np.abs(change)[bids.column], bids.starts[:-1])
        weight = bids.weight * factor_at(np.sign(change.sum()) * furthest)
        return replace(self, bids=bids._replace(weight=weight))


def forecast_flights(catalog: Catalog, forecast: Forecast, reach: Floats) -> FlightForecast:
    """The forecast's bids must be for this catalog's campaigns."""
    return flights_on(catalog, audience_of(forecast, edges_from(catalog, forecast.now), reach))


def flights_on(catalog: Catalog, audience: Audience) -> FlightForecast:
    edges = audience.edges
    runs = _runs(catalog, int(edges[0])) & ~catalog.paused[:, None]
    bookings = Bookings(catalog.flight, runs, catalog.share_of_voice)
    pieces = cut_up(audience, bookings)

    # Near periods are short and matter most, so each period is given the same detail.
    volume = np.bincount(pieces.period, pieces.weight)[pieces.period]
    importance = pieces.weight / volume * audience.rarity[pieces.kind]
    kept, factor = thinned(importance, pieces.size, _MOST_BIDS)
    pieces = Pieces._make(column[kept] for column in pieces)
    level = audience.level[audience.row[pieces.kind], pieces.period]
    pieces = pieces._replace(weight=pieces.weight * factor * level)
    bids = bids_in(pieces, audience.kinds, bookings, len(edges) - 1)
    span = np.diff(np.clip(catalog.flight, edges[0], edges[-1]))[:, 0]
    has_total = (catalog.limit[: len(span), IS_TOTAL] != NO_LIMIT).any(axis=1)
    error = audience.forecast.error(np.where(has_total, span, np.minimum(span, DAY)))
    return FlightForecast(catalog, edges, merged(bids), audience.reach, error)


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


def thinned(importance: Floats, cost: Ints, budget: float) -> tuple[Ints, Floats]:
    """Which to keep, and the factor on each one's weight.

    The chance of being kept is in proportion to importance, up to certainty. The draw is
    systematic, so neighbours that are alike keep about their joint weight.
    """
    chance = (importance > 0).astype(np.float64)
    if chance @ cost > budget:
        certain = np.zeros(len(chance), np.bool_)
        for _ in range(8):  # each round makes more of them certain, and gives the rest what is left
            left = max(budget - cost[certain].sum(), 0.05 * budget)
            chance = importance * left / (importance @ (cost * ~certain))
            certain |= chance >= 1
        chance = np.where(certain, 1.0, chance)
    kept = np.flatnonzero(np.diff(np.floor(0.5 + chance.cumsum()), prepend=0))
    return kept, 1 / chance[kept]
