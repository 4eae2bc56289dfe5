"""The facts of a replay: the same that the recorder would have written of such a run."""

from collections.abc import Sequence
from itertools import count

import msgspec
import numpy as np
import pyarrow as pa

from adalloc.engine.billing.holds import tracking_source
from adalloc.engine.decide import Outcome
from adalloc.engine.encode import DecisionEncoder, EventOrigin
from adalloc.engine.recorded import RecordedAttributes
from adalloc.model.batch import Chunk
from adalloc.model.catalog import Catalog
from adalloc.model.periods import DAY, HOUR
from adalloc.replay.run import Run
from adalloc.replay.stream import LOG
from adalloc.reports.changes import ChangeRow, campaign_row, change_table
from adalloc.reports.rows import (
    ChargeRecord,
    DecisionRecord,
    charge_rows,
    decision_rows,
    sale_rows,
    stacked,
)
from adalloc.reports.writer import Writer
from adalloc.settings import Settings

_CONVERT_ROWS, _WRITE_ROWS = 20_000, 200_000
_decode_decisions = msgspec.json.Decoder(DecisionRecord).decode_lines


class ReplayFacts:
    """They replace an earlier replay's, but not before `finish`."""

    def __init__(self, writer: Writer, catalog: Catalog, settings: Settings) -> None:
        self._writer, self._encoder = writer, DecisionEncoder(catalog)
        self._attributes = RecordedAttributes(settings.recorded_attributes)
        self._requests, self._hold_numbers = 0, count()
        self._decisions: list[DecisionRecord] = []
        self._holds: list[int | None] = []
        self._converted = 0  # decisions
        self._charges: list[ChargeRecord] = []
        self._decision_rows: list[pa.Table] = []
        self._charge_rows: list[pa.Table] = []
        self._sale_rows: list[pa.Table] = []
        writer.clear()
        writer.manifest.notice_hours = settings.notice_hours
        rows = [campaign_row(at, 0, each) for at, each in enumerate(catalog.campaigns)]
        rows += [
            ChangeRow(id=at, ts=0, kind="advertiser", record=each.id, timezone=each.timezone)
            for at, each in enumerate(catalog.advertisers, len(rows))
        ]
        writer.add_changes(change_table(rows))

    def watch(self, place: int, run: Run, part: Chunk, outcome: Outcome) -> None:
        """As a `replay.compare.Watcher`, which follows the first allocator."""
        if place == 0:
            run.on_charges = self.add_charges
            self._add_decisions(part, outcome)

    def _add_decisions(self, part: Chunk, outcome: Outcome) -> None:
        arrivals, request = part.arrivals, part.arrivals.request
        item = np.arange(len(request)) - request.searchsorted(request)
        origin = EventOrigin(LOG, 0, arrivals.time, self._requests + request, item)
        self._requests += int(request[-1]) + 1
        lines = self._encoder.lines(arrivals.ids, outcome, origin)
        self._decisions += _decode_decisions(self._attributes.added_to(lines, arrivals.events))
        # A source numbers its holds in the order of their events.
        is_held = [False] * len(request) if outcome.held is None else outcome.held.is_held.tolist()
        self._holds += [next(self._hold_numbers) if each else None for each in is_held]
        if len(self._decisions) >= _CONVERT_ROWS:
            self._convert()
        if sum(map(len, self._decision_rows)) >= _WRITE_ROWS:
            self._write()

    def add_charges(self, records: Sequence[object]) -> None:
        """Records of the charges topic, sales among them, as structs or dicts. None may repeat."""
        self._charges += msgspec.json.decode(msgspec.json.encode(records), type=list[ChargeRecord])

    def finish(self) -> None:
        self._write()
        manifest = self._writer.manifest
        while self._writer.merge(settled_before=manifest.last_ts + DAY):
            pass
        # A day's last event is seldom in its last millisecond.
        manifest.complete_to = (manifest.last_ts // HOUR + 1) * HOUR
        self._writer.commit()

    def _convert(self) -> None:
        # A run tracks a win by its event's place in the log.
        source, numbered = tracking_source(LOG, 0, 0), enumerate(self._decisions, self._converted)
        tracked = [(source, at) if each.campaign else None for at, each in numbered]
        self._converted += len(self._decisions)
        self._decision_rows.append(decision_rows(self._decisions, self._holds, tracked))
        self._charge_rows.append(charge_rows(self._charges))
        self._sale_rows.append(sale_rows(self._charges))
        self._decisions, self._holds, self._charges = [], [], []

    def _write(self) -> None:
        self._convert()
        self._writer.add_decisions(stacked(self._decision_rows))
        self._writer.add_joined("charges", stacked(self._charge_rows))
        self._writer.add_joined("sales", stacked(self._sale_rows))
        self._decision_rows, self._charge_rows, self._sale_rows = [], [], []
