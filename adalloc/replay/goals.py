"""What each campaign was due to deliver over the days of a log.

A log seldom starts and ends at every campaign's midnight. A local date is judged if the log has
events on it and spans at least half of it; on any other, a campaign was due just what it delivered.
"""

from collections import defaultdict
from datetime import date
from typing import NamedTuple

import numpy as np

from adalloc.model.arrays import Ints, distinct
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import IMPRESSIONS, MONEY, UNITS, by_unit
from adalloc.model.due import Days, due_in_spans, running_days
from adalloc.model.periods import BEGINNING, BUCKET, FOREVER, HOUR, day_end, day_start


class Due(NamedTuple):
    """None where the campaign has no such limit."""

    money: int | None
    impressions: int | None
    clicks: int | None


class DueTracker:
    """Follows one run's delivery by local date."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._first, self._last = FOREVER, BEGINNING
        self._touched: list[set[date]] = [set() for _ in catalog.zones]
        self._delivered: dict[date, Ints] = defaultdict(
            lambda: np.zeros((len(catalog.ids), UNITS), np.int64)
        )

    def add(self, time: Ints, winner: Ints, charged: Ints) -> None:
        """At least one event, and none that is late or future."""
        catalog = self._catalog
        self._first = min(self._first, int(time.min()))
        self._last = max(self._last, int(time.max()))
        buckets, bucket = distinct(time // BUCKET)
        dates = [catalog.dates(at * BUCKET) for at in buckets]
        for touched, days in zip(self._touched, zip(*dates, strict=True), strict=True):
            touched.update(days)
        ordinals = np.array([[day.toordinal() for day in row] for row in dates], np.int64)
        won = np.flatnonzero(winner != NONE)
        won_on = ordinals[bucket[won], catalog.zone[winner[won]]]
        for ordinal in distinct(won_on)[0]:
            events, delivered = won[won_on == ordinal], self._delivered[date.fromordinal(ordinal)]
            np.add.at(delivered[:, 0], winner[events], charged[events])
            np.add.at(delivered[:, 1], winner[events], 1)

    def due(self, billed: Ints) -> list[Due]:
        """By campaign: the smaller of its daily limits' sum and its total's share of the flight.

        `billed` has each campaign's money, impressions and clicks. What was billed on notices
        is put down to dates in proportion to the wins.
        """
        catalog = self._catalog
        judged = list(map(self._judged, self._touched, catalog.zones))
        dates = sorted({day for each in judged for day in each})
        counts = [np.array([day in each for each in judged])[catalog.zone] for day in dates]
        days = running_days(catalog, zip(dates, counts, strict=True))
        in_spans = by_unit(np.minimum, due_in_spans(catalog, zip(dates, counts, strict=True)))
        all_wins = sum(self._delivered.values(), np.zeros((len(catalog.ids), UNITS)))[
            :, IMPRESSIONS
        ]
        found = []
        for index, each in enumerate(catalog.campaigns):
            zone = catalog.zone[index]
            others = self._touched[zone].difference(judged[zone])
            money, wins = sum(
                (self._delivered[day][index] for day in others), np.zeros(2, np.int64)
            ).tolist()
            clicks = 0
            if catalog.holds[index]:
                share = wins / max(all_wins[index], 1)
                money, wins, clicks = (round(amount * share) for amount in billed[index].tolist())
            budget = _due(days, index, each.daily_budget_micros, each.total_budget_micros, money)
            if np.isfinite(of_span := in_spans[index, MONEY] + money):
                budget = round(of_span if budget is None else min(budget, of_span))
            found.append(
                Due(
                    budget,
                    _due(days, index, each.daily_impressions, each.total_impressions, wins),
                    _due(days, index, each.daily_clicks, each.total_clicks, clicks),
                )
            )
        return found

    def _judged(self, touched: set[date], zone: str) -> list[date]:
        """A log too short to span half of any date is judged on all that it touches."""
        spanned = [
            day
            for day in touched
            if min(self._last, day_end(day, zone)) - max(self._first, day_start(day, zone))
            >= 12 * HOUR
        ]
        return sorted(spanned or touched)


def _due(days: Days, at: int, daily: int | None, total: int | None, elsewhen: int) -> int | None:
    """A replay starts with nothing spent, so a total is spread over what is left of the flight."""
    due = days.due(at, daily, None if total is None else total - elsewhen)
    return None if due is None else due + elsewhen
