"""The traffic from now to the last booked end, in periods that lengthen with distance.

Each kind of event is cut at the edges of the periods, and at the start, the end and the scheduled
hours of each of its own bidders. So a booking of twenty minutes is seen as exactly three months
ahead as it is tomorrow, however long the period that it falls in.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property

import numpy as np

from adalloc.allocators.adaptive.tiers import is_upper
from adalloc.allocators.solver.dual import Bids, amounts
from adalloc.allocators.solver.incidence import members_of
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import IMPRESSIONS, IS_DAILY, IS_TOTAL, UNIT_OF, UNITS
from adalloc.model.money import NO_LIMIT
from adalloc.model.periods import BUCKET, DAY, FOREVER, HOUR, day_start, local_date
from adalloc.trainer.flights.pieces import HOURS_A_WEEK, Bookings, Pieces, bids_in, cut_up, in_turns
from adalloc.trainer.forecasting.forecast import COARSE, Forecast
from adalloc.trainer.forecasting.week import AN_HOUR, WEEK, is_running
from adalloc.trainer.reach import within_reach
from adalloc.trainer.rehearsal import most_reach
from adalloc.trainer.traffic import Traffic, fingerprints, merged, numbered, sums_by

REPLAN_EVERY = 3 * HOUR
LONGEST = 3650 * DAY  # a flight that ends later is planned as if it ended then
# Days from today on which a period ends. Beyond a fortnight they hold whole weeks.
_DAYS = np.append(np.arange(1, 15), 7 * np.array([3, 4, 5, 7, 9, 13, 17, 26, 39, 52, 104, 260]))
_POINTS = 23  # at which a period's level is looked up; a prime, so that they fall on unlike hours
_MOST_BIDS = 2_500_000


@dataclass(frozen=True)
class FlightForecast:
    catalog: Catalog
    edges: Ints  # now, and the end of each period
    bids: Bids  # only eligible ones; a column is campaign × `periods` + period
    audience: "Audience"
    reach: Floats  # by campaign: the share of its matching traffic that is in `bids`
    usual_error: Floats  # by campaign: `Forecast.error` over the rest of its flight

    @property
    def periods(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def event(self) -> Ints:
        """The event that each bid belongs to."""
        return np.repeat(np.arange(len(self.bids.weight)), np.diff(self.bids.starts))

    @cached_property
    def eligible(self) -> Floats:
        """By campaign, period and unit: what it would use if it won every event that it may."""
        return self.use(np.ones(len(self.bids.price)))

    @cached_property
    def matching(self) -> Floats:
        """What `eligible` would be without frequency caps and shares of voice."""
        is_part = ((self.reach < 1) | (self.catalog.share_of_voice > 0))[:, None, None]
        whole = replace(self, bids=self.audience.bids(self.catalog)) if is_part.any() else self
        return np.where(is_part, whole.eligible, self.eligible)

    @property
    def chance(self) -> Floats:
        """By campaign: the error that comes of its events being few."""
        return np.asarray(1 / np.sqrt(self.eligible[..., IMPRESSIONS].sum(axis=1) + 1))

    @property
    def error(self) -> Floats:
        """By campaign: the standard deviation of the logarithm of its traffic."""
        return np.hypot(self.usual_error, self.chance)

    def use(self, share: Floats) -> Floats:
        """By campaign, period and unit, if each bid took this share of its event."""
        campaigns = len(self.catalog.ids)
        return amounts(self.bids, share, campaigns * self.periods).reshape(campaigns, -1, UNITS)

    def by_resource(self, use: Floats) -> Floats:
        """From campaign, period and unit to resource and period."""
        account, counter = self.catalog.resources
        by_account = members_of(self.catalog) @ use.reshape(len(use), -1)
        return np.asarray(by_account.reshape(-1, *use.shape[1:])[account, :, UNIT_OF[counter]])

    def events(self, chosen: Flags) -> Floats:
        """By account and period: the events with one of these bids. None counts twice."""
        bids, accounts, event = self.bids, len(self.catalog.accounts), self.event[chosen]
        column, cells = bids.column[chosen], accounts * self.periods
        own = sums_by(column, bids.weight[event], cells)
        advertiser = self.catalog.advertiser[column // self.periods]
        cell = advertiser * self.periods + column % self.periods
        event, cell = np.divmod(np.unique((event * cells + cell)[advertiser != NONE]), cells)
        return (own + sums_by(cell, bids.weight[event], cells)).reshape(accounts, -1)

    def moved(self, change: Floats) -> Bids:
        """With the logarithm of traffic changed by this much, by campaign and period. An event
        moves as far as any of its bidders asks."""
        by_bid = np.broadcast_to(change, self.eligible.shape[:2]).ravel()[self.bids.column]
        firsts = self.bids.starts[:-1]
        up, down = (np.maximum.reduceat(each, firsts).clip(0) for each in (by_bid, -by_bid))
        return self.bids._replace(weight=self.bids.weight * np.exp(up - down))


class Audience:
    """The forecast as kinds of event, each with a share of one of its rows."""

    def __init__(self, forecast: Forecast, edges: Ints) -> None:
        self.forecast, self._edges = forecast, edges
        first = int(edges[0]) // HOUR
        week = first * AN_HOUR + np.arange(WEEK)
        usual = forecast.usual(week)
        # By UTC hour of the week, which starts as the epoch does: its bucket and each row's events.
        self._hours = np.roll(week[::AN_HOUR], first)
        self._hourly = np.roll(usual.reshape(-1, HOURS_A_WEEK, AN_HOUR).sum(axis=2), first, axis=1)

        (batch, weight), row, _ = forecast.draw(usual, week, COARSE * forecast.bids)
        # Few events may stand for simple traffic, but a small reach needs many to choose among.
        copies = max(int(COARSE * forecast.bids / (len(batch.use) + batch.size + 1)), 1)
        event = np.repeat(np.arange(batch.size), copies)
        batch = batch.keep_bids(batch.charge >= batch.floor[batch.event]).take(event)
        batch = batch._replace(draw=batch.draw + np.arange(len(event)) % copies)
        self._drawn, self._row = Traffic(batch, weight[event] / copies), row[event]

        # By row and period: a factor on the usual week. It is looked up once between any two cuts.
        cuts = edges[:-1, None] + np.diff(edges)[:, None] * np.arange(_POINTS) // _POINTS
        occasions = forecast.history.calendar.cuts().clip(edges[0], edges[-1])
        cuts = np.union1d(cuts, np.append(occasions, edges))
        buckets, firsts = (cuts[:-1] + cuts[1:]) // 2 // BUCKET, np.searchsorted(cuts, edges[:-1])
        usual = (forecast.usual(buckets) + 1e-9) * np.diff(cuts)
        expected, proven = (
            np.add.reduceat(usual * level(buckets), firsts, axis=1)
            for level in (forecast.level, forecast.proven_level)
        )
        self._level = expected / np.add.reduceat(usual, firsts, axis=1)
        # By campaign and period: the share of its traffic that the past has borne out.
        self.proven = (forecast.bidders @ proven + 1) / (forecast.bidders @ expected + 1)

    def events_between(self, start: int, end: int) -> float:
        times = np.arange(start, end, BUCKET)
        period = np.searchsorted(self._edges, times, "right") - 1
        events = self._hourly[:, times // HOUR % HOURS_A_WEEK] * self._level[:, period]
        return float(events.sum() / AN_HOUR)

    def bids(self, catalog: Catalog, reach: Floats | None = None) -> Bids:
        """The forecast's bids must be for this catalog's campaigns."""
        drawn = self._drawn if reach is None else within_reach(self._drawn, reach)
        kind, example = numbered(fingerprints(drawn.bids) + self._row)
        kinds = Traffic(drawn.batch.take(example), sums_by(kind, drawn.weight))
        edges, row = self._edges, self._row[example]
        bookings = Bookings(catalog.flight, is_running(catalog, self._hours))
        pieces = cut_up(kinds.bids, self._hourly, row, edges, bookings)
        weight = pieces.weight * (kinds.weight / sums_by(row, kinds.weight)[row])[pieces.kind]

        # Near periods are short and matter most, so each period is given the same detail. A kind
        # matters as much as it does to its rarest bidder.
        rarity, offered = np.zeros(len(row)), sums_by(kinds.batch.campaign, kinds.bid_weight)
        np.maximum.at(rarity, kinds.batch.event, 1 / offered[kinds.batch.campaign])
        importance = weight / sums_by(pieces.period, weight)[pieces.period] * rarity[pieces.kind]
        kept, factor = thinned(importance, pieces.size, _MOST_BIDS)
        pieces = Pieces._make(column[kept] for column in pieces)
        weight = weight[kept] * factor * self._level[row[pieces.kind], pieces.period]
        return merged(bids_in(pieces._replace(weight=weight), kinds.bids, bookings, len(edges) - 1))

    def for_flights(self, catalog: Catalog, reach: Floats) -> FlightForecast:
        """`reach` is by campaign: the share of its events that it bids on. Sponsors take turns."""
        edges, turns = self._edges, reach * (catalog.share_of_voice > 0)
        bids = self.bids(catalog, np.where(turns > 0, 1, reach))
        if turns.any():
            campaign = bids.column // (len(edges) - 1)
            bids = merged(in_turns(bids, turns[campaign], catalog.priority[campaign]))
        span = np.diff(np.clip(catalog.flight, edges[0], edges[-1]))
        has_total = (catalog.limit[: len(span), IS_TOTAL] != NO_LIMIT).any(axis=1, keepdims=True)
        error = self.forecast.error(np.where(has_total, span, np.minimum(span, DAY)))[:, 0]
        return FlightForecast(catalog, edges, bids, self, reach, error)


def forecast_flights(catalog: Catalog, forecast: Forecast, reach: Floats) -> FlightForecast:
    reach = np.minimum(reach, most_reach(catalog))
    return Audience(forecast, edges_from(catalog, forecast.now)).for_flights(catalog, reach)


def is_flight(catalog: Catalog, now: int) -> Flags:
    """By resource: whether it is for more than a day, and has an end to be spread up to."""
    has_end = catalog.resource_flight(now)[1] != FOREVER
    return np.asarray(has_end & ~IS_DAILY[catalog.resources[1]])


def edges_from(catalog: Catalog, now: int, also: Sequence[int] = ()) -> Ints:
    """`now`, and the end of each period up to the last end of a flight, or of the edges `also`.

    Today is cut into hours, and the end of every present window is an edge. Later days are those of
    the zone that most accounts are in.
    """
    midnights, renewals = np.unique(catalog.day_bounds(now)[1]), catalog.window_bounds(now)[1]
    ends = catalog.resource_flight(now)[1][is_flight(catalog, now)]
    until = max(min(int(ends.max(initial=now)), now + LONGEST), int(midnights[-1]), *also)

    hours = np.arange(now // HOUR + 1, midnights[-1] // HOUR + 1)
    hours = hours[(hours * HOUR <= now + REPLAN_EVERY) | (hours * HOUR % REPLAN_EVERY == 0)]
    # The bucket in which a higher tier starts is a period, so that those below are done by then.
    starts = catalog.flight[is_upper(catalog), 0]
    soon = starts[(now < starts) & (starts < now + REPLAN_EVERY + HOUR)] // BUCKET * BUCKET
    zone = catalog.main_zone
    today = local_date(now, zone)
    days = [day_start(today + timedelta(days), zone) for days in _DAYS.tolist()]
    near = [*hours * HOUR, *soon, *soon + BUCKET]
    edges = np.unique([now, until, *also, *near, *midnights, *np.unique(renewals), *days])
    return np.asarray(edges[(now <= edges) & (edges <= until)], np.int64)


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
