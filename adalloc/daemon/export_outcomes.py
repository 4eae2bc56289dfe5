"""What became of each held decision, as the `outcome` of an exported event."""

import sqlite3
from collections.abc import Iterator
from typing import TypeVar

import msgspec

from adalloc.broker.base import Broker
from adalloc.broker.scan import scan
from adalloc.model.decision import Decision
from adalloc.model.event import EventOutcome
from adalloc.model.notice import Charge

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
