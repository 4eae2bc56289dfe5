"""The forecast in the form that a flight plan takes: kinds of event, and how many of each come."""

from typing import NamedTuple

import numpy as np

from adalloc.allocators.solver.dual import Bids
from adalloc.model.arrays import Floats, Ints
from adalloc.model.batch import Batch
from adalloc.model.periods import BUCKET, HOUR
from adalloc.trainer.forecasting.forecast import Forecast
from adalloc.trainer.forecasting.week import AN_HOUR, WEEK
from adalloc.trainer.merging import fingerprints
from adalloc.trainer.reach import within_reach
from adalloc.trainer.traffic import Traffic, numbered, sums_by

HOURS_A_WEEK = 7 * 24
_DETAIL = 0.2  # of the day plan's sample
_POINTS = 23  # at which a period's level is looked up; a prime, so that they fall on unlike hours


class Audience(NamedTuple):
    """A kind has its share of its row's events. The rows are the forecast's."""

    forecast: Forecast
    edges: Ints  # now, and the end of each period
    reach: Floats  # by campaign: the share of its bids that frequency caps leave
    kinds: Batch  # one event of each kind, with the bids that meet its floor and that caps leave
    row: Ints  # by kind
    share: Floats  # by kind
    rarity: Floats  # by kind: one over the traffic of its rarest bidder
    hourly: Floats  # by row and UTC hour of a usual week, which starts as the epoch does
    level: Floats  # by row and period: a factor on that

    def events_between(self, start: int, end: int) -> float:
        times = np.arange(start, end, BUCKET)
        period = np.searchsorted(self.edges, times, "right") - 1
        events = self.hourly[:, times // HOUR % HOURS_A_WEEK] * self.level[:, period]
        return float(events.sum() / AN_HOUR)


def audience_of(forecast: Forecast, edges: Ints, reach: Floats) -> Audience:
    first = int(edges[0]) // HOUR
    week = first * AN_HOUR + np.arange(WEEK)
    usual = forecast.usual(week)
    hourly = np.roll(usual.reshape(-1, HOURS_A_WEEK, AN_HOUR).sum(axis=2), first, axis=1)

    (batch, weight), row, _ = forecast.draw(usual, week, _DETAIL * forecast.bids)
    batch = batch.keep_bids(batch.charge >= batch.floor[batch.event])
    batch = within_reach(Traffic(batch, weight), reach).batch
    prints = fingerprints(Bids(weight, batch.starts, batch.campaign, batch.use))
    kind, example = numbered(prints + row)
    kinds, row = Traffic(batch.take(example), sums_by(kind, weight)), row[example]
    share = kinds.weight / sums_by(row, kinds.weight, len(usual))[row]
    level = _levels(forecast, edges)
    return Audience(forecast, edges, reach, kinds.batch, row, share, _rarity(kinds), hourly, level)


def _levels(forecast: Forecast, edges: Ints) -> Floats:
    within = (np.arange(_POINTS) + 0.5) / _POINTS
    buckets = (edges[:-1, None] + np.diff(edges)[:, None] * within).astype(np.int64) // BUCKET
    usual = forecast.usual(buckets.ravel()).reshape(-1, *buckets.shape) + 1e-9
    level = forecast.level(buckets.ravel()).reshape(usual.shape)
    return np.asarray((usual * level).sum(axis=2) / usual.sum(axis=2))


def _rarity(kinds: Traffic) -> Floats:
    offered = sums_by(kinds.batch.campaign, kinds.bid_weight)
    rarity = np.full(kinds.batch.size, 1 / max(kinds.volume, 1))
    np.maximum.at(rarity, kinds.batch.event, 1 / offered[kinds.batch.campaign])
    return rarity
