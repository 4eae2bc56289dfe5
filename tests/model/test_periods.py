from datetime import date, datetime

import pytest

from adalloc.model.campaign import Campaign
from adalloc.model.periods import HOUR, day_end, day_start, local_date, rfc3339, to_millis
from tests.support.events import event, outcomes, replayed

# Each day's first instant and its length, from the zones' published rules.
DAYS = [
    ("UTC", "2026-03-04", "2026-03-04T00:00Z", 24),
    ("Europe/Berlin", "2026-03-29", "2026-03-28T23:00Z", 23),
    ("Europe/Berlin", "2026-10-25", "2026-10-24T22:00Z", 25),
    ("Asia/Kolkata", "2026-03-04", "2026-03-03T18:30Z", 24),
    ("Asia/Kathmandu", "2026-03-04", "2026-03-03T18:15Z", 24),
    ("Australia/Lord_Howe", "2025-10-05", "2025-10-04T13:30Z", 23.5),
    ("Pacific/Kiritimati", "2026-03-04", "2026-03-03T10:00Z", 24),
    ("Pacific/Pago_Pago", "2026-03-04", "2026-03-04T11:00Z", 24),
    ("America/Santiago", "2025-09-07", "2025-09-07T04:00Z", 23),  # no midnight
    ("America/Santiago", "2025-04-05", "2025-04-05T03:00Z", 25),  # 23:00 twice
    ("America/Havana", "2025-11-02", "2025-11-02T04:00Z", 25),  # two midnights
]
every_day = pytest.mark.parametrize(("zone", "day", "first", "hours"), DAYS)


def edges(first, hours):
    start = to_millis(datetime.fromisoformat(first))
    return start, start + int(hours * HOUR)


@every_day
def test_a_local_day_is_as_long_as_the_clocks_make_it(zone, day, first, hours):
    day, (start, end) = date.fromisoformat(day), edges(first, hours)
    assert (day_start(day, zone), day_end(day, zone)) == (start, end)
    dates = [local_date(time, zone) for time in (start - 1, start, end - 1, end)]
    assert [(each - day).days for each in dates] == [-1, 0, 0, 1]


@every_day
def test_each_local_day_gets_exactly_one_daily_budget(zone, day, first, hours):
    start, end = edges(first, hours)
    times = sorted({*range(start - HOUR, end + HOUR, HOUR // 6), start - 1, end - 1})
    events = [event(time, ts=time, bids={"a": 1}) for time in times]
    campaign = Campaign(id="a", daily_budget_micros=1_000_000, timezone=zone)
    decisions, _ = replayed([campaign], events)
    assert [int(each["id"]) for each in decisions if each["campaign"]] == [start - HOUR, start, end]


@every_day
def test_a_flight_of_one_date_is_the_whole_of_that_local_day(zone, day, first, hours):
    start, end = edges(first, hours)
    times = [start - 1, start, end - 2, end - 1, end]
    events = [event(time, ts=time, bids={"a": 1}) for time in times]
    day = date.fromisoformat(day)
    decisions, _ = replayed([Campaign(id="a", start=day, end=day, timezone=zone)], events)
    assert outcomes(decisions) == ["out_of_flight", "a", "a", "a", "out_of_flight"]


def test_a_date_that_a_zone_skipped_has_no_length():
    skipped = date(2011, 12, 30)
    assert day_start(skipped, "Pacific/Apia") == day_end(skipped, "Pacific/Apia")


def test_a_time_is_written_to_the_millisecond_in_utc():
    assert rfc3339(1_772_612_100_120) == "2026-03-04T08:15:00.120Z"
