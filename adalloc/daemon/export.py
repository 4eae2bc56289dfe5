"""A time range of the impressions topic and the API's events, as JSON lines in the input format.

Event time says nothing certain about offsets, so the whole topic is read. What is in range is
sorted on disk by SQLite, which bounds memory however far out of order the partitions are.
"""

import sqlite3
from collections.abc import Container, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import Any, BinaryIO, Literal, TypeVar

import msgspec
import numpy as np

from adalloc.broker.base import Broker, DeniedError, Records
from adalloc.broker.scan import scan
from adalloc.errors import AdallocError
from adalloc.formats.codecs import codec_for, make_codec
from adalloc.formats.codecs.base import Codec
from adalloc.model.decision import Decision
from adalloc.model.event import EventOutcome
from adalloc.model.notice import Charge
from adalloc.model.periods import BEGINNING, FOREVER, rfc3339

Record = TypeVar("Record", Decision, Charge)

_TABLES = """
CREATE TABLE held (event, time, id, campaign, day, published, PRIMARY KEY (event, time, id))
    WITHOUT ROWID;
CREATE TABLE charged (id, campaign, day, type, published, PRIMARY KEY (id, campaign, day, type))
    WITHOUT ROWID;
"""
_JOIN = """
SELECT campaign, type, charged.published - held.published
FROM held LEFT JOIN charged USING (id, campaign, day) WHERE event = ? AND time = ?
"""

_LINES_AT_ONCE = 200
_fields = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode

Only = Literal["topic", "api"]
Row = tuple[int, int, int, str, bytes]  # time, partition, offset, the event's id and its line


class Outcomes:
    """The held decisions of a range of time and all charges, kept in a database on disk."""

    def __init__(self, broker: Broker, spool: sqlite3.Connection, start: int, end: int) -> None:
        self._spool, settings = spool, broker.settings
        spool.executescript(_TABLES)
        held = (
            (event, each.ts, each.id, each.campaign, each.day, published)
            for each, published in _read(broker, settings.decisions_topic, Decision)
            if each.token and start <= (each.ts or 0) < end
            for event in {each.id, each.id.rpartition(":")[0]}  # if it is one of several slots
            if event
        )
        spool.executemany("INSERT OR IGNORE INTO held VALUES (?, ?, ?, ?, ?, ?)", held)
        charged = (
            (each.id, each.campaign, each.day, each.type, published)
            for each, published in _read(broker, settings.charges_topic, Charge)
            if each.type != "cancel"
        )
        spool.executemany("INSERT OR IGNORE INTO charged VALUES (?, ?, ?, ?, ?)", charged)

    def of(self, event: str, time: int) -> EventOutcome | None:
        """None if it held nothing. Of several slots, it was shown if any was."""
        if not (rows := self._spool.execute(_JOIN, (event, time)).fetchall()):
            return None
        winners = {campaign for campaign, _, _ in rows}
        delays = [max(0, delay) for _, kind, delay in rows if kind]
        return EventOutcome(
            shown=bool(delays),
            clicked=tuple(sorted({campaign for campaign, kind, _ in rows if kind == "click"})),
            after=min(delays) / 1000 if delays else 0,
            campaign=winners.pop() if len(winners) == 1 else None,
        )


def _read(broker: Broker, topic: str, kind: type[Record]) -> Iterator[tuple[Record, int]]:
    """With when each was published. `ledger verify` is what reports a foreign record."""
    decode = msgspec.json.Decoder(kind).decode
    for records in scan(broker, topic):
        for at, value in enumerate(records.values):
            try:
                yield decode(value or b""), records.time(at) or 0
            except (msgspec.DecodeError, UnicodeError, RecursionError):
                continue


@dataclass
class Exported:
    records: int = 0
    outside: int = 0
    invalid: int = 0  # in the whole topic, since such a record has no time to be selected by
    first_invalid: str | None = None
    earliest: dict[tuple[str, int], int] = field(default_factory=dict)  # event time, by partition
    latest: int = BEGINNING
    cut_short: list[str] = field(default_factory=list)  # partitions that may have lost some
    lacks_api: bool = False  # the API has events, which are in another format than the log
    outcomes: int = 0  # records that were given one
    charges_unread: str | None = None  # why, if it is not known whether there are any
    is_api_hidden: bool = False  # this user may not see whether it has any


def export(
    broker: Broker, start: int, end: int, output: BinaryIO, only: Only | None = None
) -> Exported:
    """Write the valid records with `start` ≤ event time < `end`. It fails if there are none."""
    done = Exported()
    codecs = _codecs_by_topic(broker, only, done)
    rows = (
        row
        for topic, codec in codecs.items()
        for found in scan(broker, topic)
        for row in _rows(codec, topic, found, start, end, done)
    )
    with _spool() as spool:
        outcomes = (
            Outcomes(broker, spool, start, end) if _has_charges(broker, codecs, done) else None
        )
        for found in _sorted(spool, rows):
            output.write(b"".join(_with_outcome(outcomes, done, *each) for each in found))
    if not done.records:
        raise AdallocError(f"no event is in that range: {_contents(' and '.join(codecs), done)}")
    done.cut_short = [
        str(partition) if topic == broker.settings.impressions_topic else f"{partition} of {topic}"
        for topic in codecs
        for partition, extent in sorted(broker.extents(topic).items())
        if extent.first > 0 and done.earliest.get((topic, partition), FOREVER) > start
    ]
    return done


def _codecs_by_topic(broker: Broker, only: Only | None, done: Exported) -> dict[str, Codec]:
    """The API's events are in the events format, and a log has one format."""
    settings = broker.settings
    topic, from_api = settings.impressions_topic, settings.api_events_topic
    codecs = {} if only == "api" else {topic: codec_for(settings)}
    try:
        has_api = only is None and bool(broker.partitions(from_api))
    except DeniedError:  # a deployment without the API grants no right on its topic
        has_api, done.is_api_hidden = False, True
    if only == "api" or (has_api and settings.input_format == "events"):
        codecs[from_api] = make_codec()
    else:
        done.lacks_api = has_api
    if not (present := {name: each for name, each in codecs.items() if broker.partitions(name)}):
        raise AdallocError(f"Kafka at {settings.kafka_bootstrap} has no topic {next(iter(codecs))}")
    return present


def _rows(
    codec: Codec, topic: str, records: Records, start: int, end: int, done: Exported
) -> Iterator[Row]:
    partition = records.partition
    arrivals, invalid = codec.decode(records.values, records.time, records.headers)
    done.invalid += len(invalid)
    if invalid and done.first_invalid is None:
        index, reason = invalid[0]
        done.first_invalid = f"partition {partition} offset {records.offsets[index]}: {reason}"
    if not arrivals:
        return
    place = topic, partition
    done.earliest[place] = min(done.earliest.get(place, FOREVER), int(arrivals.time.min()))
    done.latest = max(done.latest, int(arrivals.time.max()))

    # The events of one bid request share its time, so the first speaks for the record.
    arrivals = arrivals.take(np.unique(arrivals.record, return_index=True)[1])
    chosen = arrivals.take(np.flatnonzero((start <= arrivals.time) & (arrivals.time < end)))
    done.records += len(chosen)
    done.outside += len(arrivals) - len(chosen)
    times, indices = chosen.time.tolist(), chosen.record.tolist()
    for event, time, index in zip(chosen.events, times, indices, strict=True):
        record = codec.as_json(records.values[index] or b"", records.headers(index))
        if event.ts is None:
            record = msgspec.json.encode({**_fields(record), "ts": rfc3339(time)})
        # In valid JSON a line break can only be white space.
        yield time, partition, records.offsets[index], event.id, record.translate(None, b"\r\n")


def _has_charges(broker: Broker, topics: Container[str], done: Exported) -> bool:
    """A bid request has no place for an outcome."""
    settings = broker.settings
    if settings.input_format == "openrtb" and settings.impressions_topic in topics:
        return False
    try:
        return bool(broker.partitions(settings.charges_topic))
    except DeniedError as error:  # one who bills at the decision has no rights on that topic
        done.charges_unread = str(error)
        return False


def _with_outcome(
    outcomes: Outcomes | None, done: Exported, time: int, event: str, line: bytes
) -> bytes:
    if outcomes and (outcome := outcomes.of(event, time)) is not None:
        done.outcomes += 1
        line = msgspec.json.encode({**_fields(line), "outcome": outcome})
    return line + b"\n"


def _sorted(spool: sqlite3.Connection, rows: Iterable[Row]) -> Iterator[list[Any]]:
    spool.execute("CREATE TABLE spooled (time, part, place, id, line)")
    spool.executemany("INSERT INTO spooled VALUES (?, ?, ?, ?, ?)", rows)
    ordered = spool.execute("SELECT time, id, line FROM spooled ORDER BY time, part, place")
    while found := ordered.fetchmany(_LINES_AT_ONCE):
        yield found


@contextmanager
def _spool() -> Iterator[sqlite3.Connection]:
    try:
        with closing(sqlite3.connect("")) as spool:  # a temporary file, gone however this ends
            spool.execute("PRAGMA temp_store = FILE")
            yield spool
    except sqlite3.OperationalError as error:
        raise AdallocError(
            f"cannot sort the events on disk: {error}. Set TMPDIR to a folder with room for twice "
            "the uncompressed log"
        ) from None


def _contents(topic: str, done: Exported) -> str:
    if done.earliest:
        first, last = rfc3339(min(done.earliest.values())), rfc3339(done.latest)
        return f"those in {topic} run from {first} to {last}"
    if done.invalid:
        return f"all {done.invalid:,} records of {topic} are invalid, as at {done.first_invalid}"
    return f"{topic} is empty"
