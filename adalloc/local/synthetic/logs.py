"""A market's days as event records, and as the files that `replay` and `feed` read."""

import io
from collections.abc import Callable, Iterator, Sequence
from datetime import date, timedelta
from itertools import pairwise
from pathlib import Path

import msgspec

from adalloc.formats.files.campaigns import write_campaigns
from adalloc.formats.files.output import replacing
from adalloc.local.synthetic.audience import Audience
from adalloc.local.synthetic.market import COUNTRIES, DEVICES, Change, Market, Visits
from adalloc.model.campaign import Campaign, Pacing
from adalloc.model.event import Event
from adalloc.model.money import MICROS
from adalloc.model.periods import to_datetime

FIRST_DAY = date(2026, 3, 4)
FILES = ("campaigns.csv", "history.jsonl", "events.jsonl")

EventsOfDay = Callable[[date], Iterator[list[Event]]]  # in order of time, a part at a time

_encode = msgspec.json.Encoder().encode
_encode_lines = msgspec.json.Encoder().encode_lines


def day_of_events(
    market: Market, day: date, change: Change = "none", attrs: bool = False
) -> Iterator[list[Event]]:
    """A quarter of an hour at a time. Events carry `bids`, or with `attrs` only attributes."""
    count = 0
    for visits in market.day(day, change):
        ids = [f"{day:%y%m%d}-{at}" for at in range(count, count + len(visits.time))]
        times = map(to_datetime, visits.time.tolist())
        if attrs:
            described = zip(ids, times, _attributes(market, visits), strict=True)
            yield [Event(name, ts, attrs=dict(each)) for name, ts, each in described]
        else:
            yield list(map(Event, ids, times, _bids(market, visits)))
        count += len(ids)


def day_of_records(
    market: Market, day: date, change: Change = "none", attrs: bool = False
) -> Iterator[list[bytes]]:
    return (list(map(_encode, events)) for events in day_of_events(market, day, change, attrs))


def write_workload(
    market: Market,
    folder: Path,
    *,
    first_day: date = FIRST_DAY,
    days: int = 1,
    history_days: int = 1,
    change: Change = "none",
    pacing: Pacing = "even",
    attrs: bool = False,
    notices: bool = False,
    flights: bool = False,
) -> tuple[Path, Path, Path]:
    """Write `FILES`. The change applies to the events, and the history knows nothing of it.

    With `flights`, the days are sold as a `book_of_flights`, and events carry attributes.
    """
    if flights:
        from adalloc.local.synthetic.book import book_of_flights  # SciPy is slow to load

        booked, attrs = book_of_flights(market, first_day, days, pacing), True
    else:
        booked = market.campaigns(pacing, attrs)
    audience = Audience(market.seed, booked) if notices else None

    def events_of(day: date) -> Iterator[list[Event]]:
        parts = day_of_events(market, day, change if day >= first_day else "none", attrs)
        for at, part in enumerate(parts):
            yield audience.react(part, day, at) if audience else part

    booked = audience.campaigns() if audience else booked
    return write_files(folder, booked, events_of, first_day, days, history_days)


def write_files(
    folder: Path,
    booked: Sequence[Campaign],
    events_of: EventsOfDay,
    first_day: date,
    days: int,
    history_days: int,
) -> tuple[Path, Path, Path]:
    """Write `FILES`, and return their paths."""
    folder.mkdir(parents=True, exist_ok=True)
    campaigns, history, events = (folder / name for name in FILES)
    text = io.StringIO(newline="")
    write_campaigns(booked, text, "csv")
    with replacing(campaigns) as file:
        file.write(text.getvalue().encode())
    for path, offsets in ((history, range(-history_days, 0)), (events, range(days))):
        with replacing(path) as file:
            for offset in offsets:
                file.writelines(map(_encode_lines, events_of(first_day + timedelta(offset))))
    return campaigns, history, events


def _bids(market: Market, visits: Visits) -> Iterator[dict[str, float]]:
    names = [market.ids[at] for at in visits.campaign.tolist()]
    bids = list(zip(names, (visits.price / MICROS).tolist(), strict=True))
    return (dict(bids[first:last]) for first, last in pairwise(visits.starts.tolist()))


def _attributes(market: Market, visits: Visits) -> Iterator[dict[str, str]]:
    columns = visits.topic.tolist(), visits.country.tolist(), visits.device.tolist()
    for topic, country, device in zip(*columns, strict=True):
        yield {
            "topic": market.topics[topic],
            "country": COUNTRIES[country],
            "device": DEVICES[device],
        }
