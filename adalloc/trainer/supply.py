"""How each account's eligible traffic is spread over the weeks ahead.

This is what an `even` budget follows, and what a total limit is shared out by over its flight.
"""

import numpy as np

from adalloc.model.arrays import Floats, Ints
from adalloc.model.catalog import Catalog
from adalloc.model.periods import DAY, FOREVER, SLOT, SLOTS_A_DAY, local_time
from adalloc.trainer.forecast import Forecast
from adalloc.trainer.incidence import members_of
from adalloc.trainer.traffic import Traffic

_WEEK = 7 * SLOTS_A_DAY
_LONGEST_FLIGHT = 3650 * DAY
_PRIOR_BIDS = 20  # a campaign with few sampled bids is taken to follow traffic as a whole


class Supply:
    """A week from `first_slot`, repeating. `traffic` must cover the first day of it."""

    def __init__(self, catalog: Catalog, forecast: Forecast, traffic: Traffic, first_slot: int):
        self._catalog = catalog
        self._members = members_of(catalog)
        self._start = first_slot * SLOT
        campaigns = len(catalog.ids)
        slots = range(first_slot, first_slot + _WEEK)
        volume = np.array([forecast.volume(slot) for slot in slots]).reshape(7, -1) + 1e-9

        batch = traffic.batch
        slot = np.repeat(batch.time // SLOT - first_slot, np.diff(batch.starts))
        cell, size = batch.campaign * SLOTS_A_DAY + slot, campaigns * SLOTS_A_DAY
        weight = np.where(slot < SLOTS_A_DAY, traffic.bid_weight, 0)
        offered = np.bincount(np.minimum(cell, size - 1), weight, size).reshape(-1, SLOTS_A_DAY)
        offered = offered + _PRIOR_BIDS * volume[0] / max(batch.size, 1) + 1e-12
        weekly = np.tile(offered, 7) * (volume / volume[0]).ravel()
        for index, zone in enumerate(catalog.zones):
            moments = [local_time(slot, zone) for slot in slots]
            hours = [moment.weekday() * 24 + moment.hour for moment in moments]
            there = np.flatnonzero(catalog.zone[:campaigns] == index)
            weekly[there] *= catalog.schedule[there][:, hours]
        self._reach = np.concatenate([np.zeros((campaigns, 1)), weekly.cumsum(axis=1)], axis=1)

    @property
    def open_ended(self) -> np.ndarray:
        """By account: whether some campaign of it has no end."""
        return np.asarray(self._members @ (self._catalog.flight[:, 1] == FOREVER) > 0)

    def until(self, times: Ints | int) -> Floats:
        """By account: eligible traffic before each time, from an arbitrary origin.

        `times` is one time, a row of times, or a column with a time for each campaign.
        """
        flight = self._catalog.flight
        latest = self._start + _LONGEST_FLIGHT
        within = np.minimum(np.clip(times, flight[:, :1], flight[:, 1:]), latest)
        weeks, position = np.divmod(np.maximum(within - self._start, -DAY) / SLOT, _WEEK)
        slot = position.astype(np.int64)
        before, after = (np.take_along_axis(self._reach, slot + step, axis=1) for step in (0, 1))
        reach = weeks * self._reach[:, -1:] + before + (after - before) * (position - slot)
        return np.asarray(self._members @ reach)


def share_of(part: Floats, whole: Floats) -> Floats:
    return np.clip(np.divide(part, whole, out=np.zeros(part.shape), where=whole > 1e-15), 0, 1)
