"""What the publisher owes on each contract, by the month in which the shortfall became certain.

A daily goal is judged as each local date ends, by the terms that the campaign had then. A total
with an end is judged once, when its flight ends, and a daily goal beside it only caps what is due.
"""

from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta
from operator import attrgetter
from typing import NamedTuple

from adalloc.model.periods import BEGINNING, FOREVER, HOUR, day_end, day_start, local_date
from adalloc.reports.changes import ChangeRow

# As in a replay, a date is not judged unless the campaign was booked and served for half of it.
_LEAST_OF_A_DAY_MS = 12 * HOUR


class Shortfall(NamedTuple):
    day: date
    advertiser: str | None
    impressions: int
    penalty_micros: int


def shortfalls(
    versions: Sequence[ChangeRow], delivered: Mapping[date, int], since: int, until: int
) -> Iterator[Shortfall]:
    """Yield one campaign's shortfalls, from its changes in order and its impressions by local date.

    The facts run from `since`, and are complete up to `until`.
    """
    if not any(each.penalty_micros for each in versions):
        return
    since = max(since, versions[0].ts)
    zone = next(each.timezone for each in reversed(versions) if each.timezone)
    day = local_date(since, zone)
    # Both are for the dates before `day`. A shortfall is owed once, even if the flight is extended.
    done = sum(count for earlier, count in delivered.items() if earlier < day)
    daily_goals = done
    while (midnight := day_end(day, zone)) <= until:
        terms, today = _terms_for(versions, day, zone), delivered.get(day, 0)
        daily, total, end = terms.daily_impressions, terms.total_impressions, terms.flight_end
        is_judged = _runs_on(terms, day, zone) and midnight - since >= _LEAST_OF_A_DAY_MS
        daily_goals += daily if daily is not None and is_judged else today
        due = 0
        if total is not None and end is not None:
            if day_start(day, zone) < end <= midnight and not terms.is_paused:
                due = (total if daily is None else min(total, daily_goals)) - done
        elif daily is not None and is_judged:
            due = daily if total is None else min(daily, total - done)
        short = max(due - today, 0)
        if short and terms.penalty_micros:
            yield Shortfall(day, terms.advertiser, short, short * terms.penalty_micros)
            done += short
        done, day = done + today, day + timedelta(days=1)


def _terms_for(versions: Sequence[ChangeRow], day: date, zone: str) -> ChangeRow:
    """Return the terms in force as the date ended. To remove a campaign after its flight changes
    nothing."""
    begins, midnight = day_start(day, zone), day_end(day, zone)
    at = max(bisect_left(versions, begins, key=attrgetter("ts")) - 1, 0)
    while at + 1 < len(versions) and (edited_at := versions[at + 1].ts) < midnight:
        if (
            begins < (versions[at].flight_end or begins) <= edited_at
            and versions[at + 1].is_removed
        ):
            break
        at += 1
    return versions[at]


def _runs_on(terms: ChangeRow, day: date, zone: str) -> bool:
    start = BEGINNING if terms.flight_start is None else terms.flight_start
    end = FOREVER if terms.flight_end is None else terms.flight_end
    return (
        not (terms.is_removed or terms.is_paused)
        and start < day_end(day, zone)
        and day_start(day, zone) < end
        and day.weekday() in (terms.weekdays or range(7))
    )
