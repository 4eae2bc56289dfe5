"""What each campaign was due to deliver over the days of a log."""

from collections.abc import Mapping
from datetime import date, timedelta

from adalloc.model.campaign import Campaign
from adalloc.model.periods import FOREVER, HOUR, day_end, day_start, local_date


def covered_dates(first: int, last: int, zone: str) -> list[date]:
    """The local dates that a log covers at least half of; if there is none, all that it touches."""
    start, end = local_date(first, zone), local_date(last, zone)
    touched = [start + timedelta(days) for days in range((end - start).days + 1)]
    covered = [
        day
        for day in touched
        if min(last, day_end(day, zone)) - max(first, day_start(day, zone)) >= 12 * HOUR
    ]
    return covered or touched


def due(
    campaign: Campaign, daily: int | None, total: int | None, dates: Mapping[str, list[date]]
) -> int | None:
    """The smaller of a daily limit for each day that it ran and its total's share of the flight."""
    zone, (start, end) = campaign.timezone, campaign.flight
    ran = [
        day
        for day in dates[zone]
        if campaign.status == "active"
        and day_start(day, zone) < end
        and day_end(day, zone) > start
        and day.weekday() in (campaign.targeting.weekdays or range(7))
    ]
    amounts = [] if daily is None else [daily * len(ran)]
    if total is not None and not ran:
        amounts.append(0)
    elif total is not None:
        since, until = max(start, day_start(ran[0], zone)), day_end(ran[-1], zone)
        goes_on = until < end < FOREVER
        amounts.append(total * (until - since) // (end - since) if goes_on else total)
    return min(amounts, default=None)
