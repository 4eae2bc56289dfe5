"""Events for tests, and replay of them in memory."""

import json
from datetime import UTC, datetime

from adalloc.engine.encode import DecisionEncoder
from adalloc.formats.codecs import make_codec
from adalloc.model.catalog import Catalog
from adalloc.replay import replay

MIDNIGHT = int(datetime(2026, 3, 4, tzinfo=UTC).timestamp())  # a Wednesday
HOUR, DAY = 3600, 86_400


def event(name, second=0, **fields):
    """At so many seconds after MIDNIGHT, unless it is given a `ts`."""
    return {"id": str(name), "ts": MIDNIGHT + second, **fields}


def bidding(count, bids, first=0, second=0, every=1):
    return [event(f"e{first + at}", second + at * every, bids=bids) for at in range(count)]


def records(events):
    """Bytes and None pass as they are."""
    return [json.dumps(each).encode() if isinstance(each, dict) else each for each in events]


def log_of(events, chunk=5000, codec=None):
    for first in range(0, len(events), chunk):
        arrivals, invalid = (codec or make_codec()).decode(records(events[first : first + chunk]))
        assert not invalid
        yield arrivals


def replayed(
    campaigns, events, allocator="greedy", history=(), chunk=5000, also=None, codec=None, **options
):
    """The decisions, and the run's result. `also` is one more watcher."""
    encoder, lines = DecisionEncoder(Catalog(campaigns)), []

    def watch(_, run, part, outcome):
        lines.extend(encoder.lines(part.arrivals.ids, outcome).splitlines())

    options = {"optimum": False, "watchers": [watch, also] if also else [watch]} | options
    logs = log_of(events, chunk, codec), log_of(history, codec=codec)
    result = replay(campaigns, *logs, [allocator], **options)
    return [json.loads(line) for line in lines], result.runs[0]


def outcomes(decisions):
    """The winner of each decision, or else its reason."""
    return [each["campaign"] or each["reason"] for each in decisions]
