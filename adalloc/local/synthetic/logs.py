"""A market's days as event records, and as the files that `replay` and `feed` read."""

import io
from collections.abc import Callable, Iterator, Sequence
from datetime import date, timedelta
from itertools import pairwise
from pathlib import Path

import msgspec
import numpy as np
from msgspec.structs import replace

from adalloc.formats.files.campaigns import write_campaigns
from adalloc.formats.files.output import replacing
from adalloc.local.synthetic.market import COUNTRIES, DEVICES, Change, Market, Visits
from adalloc.model.campaign import Campaign, Pacing
from adalloc.model.event import Event, EventOutcome
from adalloc.model.money import MICROS
from adalloc.model.periods import to_datetime

FIRST_DAY = date(2026, 3, 4)
FILES = ("campaigns.csv", "history.jsonl", "events.jsonl")

EventsOfDay = Callable[[date], Iterator[list[Event]]]  # in order of time, a part at a time

_encode = msgspec.json.Encoder().encode
_encode_lines = msgspec.json.Encoder().encode_lines
_SHOW_RATE = 0.7
_CLICK_RATE = 0.05  # of the ads that are shown: high, so that a small budget buys many clicks
_MEDIAN_DELAY_SECONDS = 2.0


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
    audience = SyntheticAudience(market.seed, booked) if notices else None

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


class SyntheticAudience:
    """Every third campaign is billed on the impression, and every third on the click."""

    def __init__(self, seed: int, campaigns: list[Campaign]) -> None:
        self._seed, self._campaigns = seed, campaigns
        clicked = [each.id for each in campaigns[2::3]]
        rates = _CLICK_RATE * np.random.default_rng([seed, 2]).lognormal(0, 0.4, len(clicked))
        self._click_rate: dict[str, float] = dict(zip(clicked, rates.tolist(), strict=True))

    def campaigns(self) -> list[Campaign]:
        return [self._billed(at, each) for at, each in enumerate(self._campaigns)]

    def react(self, events: list[Event], day: date, part: int) -> list[Event]:
        """The events with their outcomes, and with bids for a click where that is what is sold."""
        rng, rates = np.random.default_rng([self._seed, 3, day.toordinal(), part]), self._click_rate
        shown = (rng.random(len(events)) < _SHOW_RATE).tolist()
        after = (_MEDIAN_DELAY_SECONDS * rng.lognormal(0, 1, len(events))).round(1).tolist()
        reacted = []
        for event, is_shown, delay in zip(events, shown, after, strict=True):
            ads = [name for name in (rates if event.bids is None else event.bids) if name in rates]
            draws = zip(ads, rng.random(len(ads)).tolist(), strict=True)
            clicked = tuple(name for name, draw in draws if is_shown and draw < rates[name])
            bids = event.bids and {n: round(b / rates.get(n, 1), 6) for n, b in event.bids.items()}
            reacted.append(
                replace(event, bids=bids, outcome=EventOutcome(is_shown, clicked, delay))
            )
        return reacted

    def _billed(self, at: int, campaign: Campaign) -> Campaign:
        fields: dict[str, object] = {"billing": "impression"} if at % 3 == 1 else {}
        if fields and campaign.total_impressions:
            fields["total_impressions"] = max(1, round(campaign.total_impressions * _SHOW_RATE))
        if rate := self._click_rate.get(campaign.id):
            cpc = round((campaign.cpm_micros or 0) / 1000 / rate)
            fields = {"billing": "click", "cpc_micros": cpc, "cpm_micros": None}
            if campaign.daily_impressions:
                clicks = max(1, round(campaign.daily_impressions * rate))
                fields |= {"daily_clicks": clicks, "daily_impressions": None}
            if campaign.total_impressions:
                clicks = max(1, round(campaign.total_impressions * _SHOW_RATE * rate))
                fields |= {"total_clicks": clicks}
                fields |= {"total_impressions": None, "penalty_cpm_micros": None}
        return campaign.model_copy(update=fields)
