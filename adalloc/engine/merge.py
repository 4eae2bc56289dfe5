"""Judge each source's events by its own clock, then merge the sources in the order of time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from adalloc.engine import outcomes
from adalloc.engine.billing.numbering import new_holds, tracked_wins
from adalloc.engine.candidates import Candidates
from adalloc.engine.clock import Clock, Screened
from adalloc.engine.commit import Advance, Draft, Snapshot
from adalloc.engine.decide import Outcome
from adalloc.engine.encode import EventOrigin, encode_lines
from adalloc.engine.outbox import Outbox
from adalloc.engine.rules import Rules
from adalloc.engine.source import SourceBatch
from adalloc.engine.terms import declined
from adalloc.model.arrays import Floats, Ints
from adalloc.model.arrivals import joined
from adalloc.model.batch import Chunk, concatenate
from adalloc.model.periods import BEGINNING, FOREVER
from adalloc.model.progress import Position, Progress


class WallClock(NamedTuple):
    """What is known of time besides the events' own word. A log has no wall clock."""

    now: int = 0
    idle: int = 0  # how long the stream may have been silent before these events
    ceiling: int = FOREVER  # no event after this time is believed


@dataclass(frozen=True)
class Merged:
    chunk: Chunk
    unknown_bids: int
    # By source.
    batches: list[SourceBatch]
    places: list[Ints]  # of its events in the chunk
    positions: list[Position]  # once its batch is committed

    def counts(self, outcome: Outcome) -> Mapping[str, int]:
        return outcomes.count(self.batches, outcome, self.unknown_bids)

    def advances(self, draft: Draft, rules: Rules) -> list[Advance]:
        """Each source has its own outbox, since sources change hands singly."""
        parts = zip(self.batches, self.places, self.positions, strict=True)
        return [_advance(*each, draft, rules) for each in parts]


def _advance(batch: SourceBatch, places: Ints, to: Position, draft: Draft, rules: Rules) -> Advance:
    source, ids = batch.source, batch.arrivals.ids
    new = new_holds(
        draft, places, rules.engine.catalog, source.name, to.holds, rules.lifetimes.hold_ms
    )
    tokens: list[str | None] = [None] * len(ids) if new.holds else []
    for place, token in zip(new.places, rules.signer.sign_all(new.holds), strict=True):
        tokens[place] = token
    catalog, origin = rules.engine.catalog, _origin(batch)
    decisions = list(rules.encoder.decisions(ids, draft.outcome, origin, places, tokens))
    if rules.tracks_every_win or catalog.ads.are_stated:
        wanted = np.append(catalog.ads.has_id, False)[draft.outcome.campaign[places]]
        tracked = tracked_wins(draft, places, catalog, origin, wanted | rules.tracks_every_win)
        for at, token in zip(tracked, rules.signer.sign_all(tracked.values()), strict=True):
            decisions[at].tracking_token = token
    lines = encode_lines(decisions)
    return Advance(
        source=source.name,
        expected=source.position.next_offset,
        position=replace(to, holds=to.holds + len(new.holds)),
        outbox=Outbox(rules.recorded.added_to(lines, batch.arrivals.events), batch.dead),
        ids=ids,
        batches_kept=source.recent.batches_kept(len(ids)),
        holds=new.records,
        decisions=decisions,
    )


def needs_witnesses(batches: Sequence[SourceBatch], snapshot: Snapshot, ceiling: int) -> bool:
    """Whether a batch ends on a jump in time, which the next events could confirm."""
    furthest = _furthest_clock(snapshot)
    return any(
        _clock(b).needs_witnesses(b.arrivals.request_time, furthest, ceiling) for b in batches
    )


def merge(
    batches: Sequence[SourceBatch], candidates: Candidates, snapshot: Snapshot, wall: WallClock
) -> Merged:
    # The longest goes first: it is the best witness to a jump in time that all of them share.
    batches = sorted(batches, key=lambda each: -len(each.arrivals))
    furthest, positions, verdicts, readings = _furthest_clock(snapshot), [], [], []
    for each in batches:
        time = each.arrivals.request_time
        screened = _clock(each).screen(
            time, furthest, wall.idle, snapshot.closed, wall.ceiling, each.later
        )
        if len(time) < len(each.arrivals):  # with one reading, a request's events stay together
            screened = screened.take(each.arrivals.request)
        furthest = max(furthest, screened.clock.time)
        positions.append(_advanced(each, screened, wall.now))
        verdicts.append(screened)
        readings.append(_best_readings(each.arrivals.time, screened))

    # Each source is matched apart, as it was decoded.
    matched, unknown = zip(*(candidates.batch(each.arrivals) for each in batches), strict=True)
    arrivals, batch = joined([each.arrivals for each in batches]), matched[0]
    places = [order := np.arange(len(arrivals))]
    if len(batches) > 1:
        order = np.concatenate(list(map(np.maximum.accumulate, readings))).argsort(kind="stable")
        arrivals, batch = arrivals.take(order), concatenate(matched).take(order)
        place, ends = np.empty_like(order), accumulate(map(len, readings), initial=0)
        place[order] = places[0]
        places = [place[first:end] for first, end in pairwise(ends)]

    moved = {each.source.name: to for each, to in zip(batches, positions, strict=True)}
    progress = Progress(snapshot.positions | moved)
    steps = [
        progress.share.get(name, 0.0) * (read - np.concatenate([read[:1], read[:-1]]))
        for name, read in zip(moved, readings, strict=True)
    ]
    clock = _stream_clock(progress.now or 0, np.concatenate(steps)[order])
    refused = np.concatenate([each.refused for each in verdicts])[order]
    clock[np.concatenate([each.tells_no_time for each in verdicts])[order]] = BEGINNING
    unsold = np.concatenate([declined(each.arrivals) for each in batches])[order]
    refused = np.where(refused, refused, unsold)
    return Merged(Chunk(arrivals, batch, refused, clock), sum(unknown), batches, places, positions)


def _stream_clock(end: int, steps: Floats) -> Ints:
    """The sources' mean clock after each event, counted back from where it ends."""
    to_come: Ints = np.rint(steps.sum() - steps.cumsum()).astype(np.int64)
    return end - to_come


def _best_readings(time: Ints, screened: Screened) -> Ints:
    """Before two events have agreed on the time, a served event's own is the best there is."""
    if screened.readings[:1].tolist() != [BEGINNING]:
        return screened.readings
    own = np.where(screened.tells_no_time, max(screened.clock.reading, 0), time)
    return np.where(screened.readings == BEGINNING, own, screened.readings)


def _furthest_clock(snapshot: Snapshot) -> int:
    return max((each.clock for each in snapshot.positions.values()), default=BEGINNING)


def _clock(batch: SourceBatch) -> Clock:
    return Clock(batch.source.position.clock, batch.source.position.previous)


def _origin(batch: SourceBatch) -> EventOrigin:
    offset = np.fromiter(batch.offsets, np.int64, len(batch.offsets))[batch.arrivals.record]
    item = np.zeros(len(offset), np.int64) if batch.items is None else batch.items
    return EventOrigin(
        batch.source.name, batch.source.position.epoch, batch.arrivals.time, offset, item
    )


def _advanced(batch: SourceBatch, screened: Screened, wall_time: int) -> Position:
    position = batch.source.position
    since = position.since
    if since == BEGINNING and screened.clock.time != BEGINNING:
        since = int(screened.readings[screened.readings != BEGINNING][0])
    return replace(
        position,
        next_offset=batch.offsets[-1] + 1,
        checksum=batch.checksum,
        clock=screened.clock.time,
        previous=screened.clock.previous,
        since=since,
        events=position.events + len(batch.arrivals),
        committed_at=wall_time,
    )
