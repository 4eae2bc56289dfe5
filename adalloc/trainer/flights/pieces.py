"""Cut each kind of event into pieces within which the same campaigns are eligible."""

from typing import NamedTuple

import numpy as np

from adalloc.allocators.solver.dual import Bids
from adalloc.compiled import compiled, compiled_in_place
from adalloc.model.arrays import NONE, Flags, Floats, Ints, spans, starts_of
from adalloc.model.draws import scramble
from adalloc.model.periods import HOUR
from adalloc.trainer.traffic import share_of, sums_by

HOURS_A_WEEK = 7 * 24


class Bookings(NamedTuple):
    """When each campaign runs."""

    flight: Ints
    runs: Flags  # by UTC hour of the week


class Pieces(NamedTuple):
    kind: Ints
    period: Ints
    time: Ints  # a moment in it, to test flights by
    hour: Ints  # an hour of the week in it, to test schedules by
    size: Ints  # its bids
    weight: Floats  # its events


def cut_up(kinds: Bids, hourly: Floats, row: Ints, edges: Ints, bookings: Bookings) -> Pieces:
    """A piece weighs all the events of its kind's `row` of `hourly`, the usual week."""
    flights = np.clip(bookings.flight, edges[0], edges[-1])
    times = np.union1d(edges, flights)
    cuts = times, np.isin(times, edges), np.searchsorted(times, flights)
    found = _cut_up(kinds, hourly, row, bookings, np.asarray(~bookings.runs.all(axis=1)), *cuts)
    kind, time, hour, size = np.ascontiguousarray(found[:, :-1].T, np.int64)
    return Pieces(kind, np.searchsorted(edges, time, "right") - 1, time, hour, size, found[:, -1])


def bids_in(pieces: Pieces, kinds: Bids, bookings: Bookings, periods: int) -> Bids:
    starts = starts_of(pieces.size)
    bid = _bids_in(pieces, kinds, bookings, starts[-1])
    column = kinds.column[bid] * periods + np.repeat(pieces.period, pieces.size)
    return Bids(pieces.weight, starts, column, kinds.price[bid])


def in_turns(bids: Bids, voice: Floats, priority: Ints) -> Bids:
    """Each bid for a share of `voice` stays in only a copy of its event, with that share of it."""
    events, voiced = np.arange(len(bids.weight)), np.flatnonzero(voice)
    event, share = np.repeat(events, np.diff(bids.starts))[voiced], np.zeros(len(voiced))
    for tier in np.unique(priority[voiced])[::-1]:
        asked = (voice * (priority == tier))[voiced]
        share += asked * share_of(1 - sums_by(event, share), sums_by(event, asked))[event]
    share = np.append((1 - sums_by(event, share, len(events))).clip(0), share)
    copied, turn = np.append(events, event), np.append(np.full(len(events), NONE), voiced)
    sizes = np.diff(bids.starts)[copied]
    bid = spans(bids.starts[copied], sizes)
    stays = (voice[bid] == 0) | (bid == np.repeat(turn, sizes))
    starts, bid = starts_of(stays)[starts_of(sizes)], bid[stays]
    return Bids(bids.weight[copied] * share, starts, bids.column[bid], bids.price[bid])


@compiled
def _cut_up(
    kinds: Bids,
    hourly: Floats,
    row: Ints,
    bookings: Bookings,
    is_scheduled: Flags,
    times: Ints,
    is_edge: Flags,
    of_flight: Ints,
) -> Floats:
    """Rows of kind, time, hour, size and weight. `of_flight` places each flight among `times`."""
    pieces, count, before = np.empty((1, 5)), 0, np.zeros(HOURS_A_WEEK + 1)
    cut_by = np.zeros(len(times), np.int64)  # the last kind to be cut there, plus 1
    for kind in range(len(row)):
        bidders = kinds.column[kinds.starts[kind] : kinds.starts[kind + 1]]
        line_up = np.zeros(HOURS_A_WEEK, np.int64)  # equal in hours when the same campaigns run
        for campaign in bidders:
            cut_by[of_flight[campaign, 0]] = cut_by[of_flight[campaign, 1]] = kind + 1
            for hour in range(HOURS_A_WEEK if is_scheduled[campaign] else 0):
                line_up[hour] ^= bookings.runs[campaign, hour] * scramble(campaign)
        for hour in range(HOURS_A_WEEK):
            own, start = line_up[hour], times[0]
            if own == NONE:  # it went with an earlier hour
                continue
            for at in range(HOURS_A_WEEK):
                before[at + 1] = before[at] + hourly[row[kind], at] * (line_up[at] == own)
                line_up[at] = NONE if line_up[at] == own else line_up[at]
            for cut in range(1, len(times)):
                if is_edge[cut] or cut_by[cut] == kind + 1:
                    size, events = 0, _events_between(start, times[cut], before)
                    for campaign in bidders:
                        size += _is_on(bookings, campaign, start, hour)
                    if count == len(pieces):
                        pieces = np.concatenate((pieces, pieces))
                    for at, each in enumerate((kind, start, hour, size)):
                        pieces[count, at] = each
                    pieces[count, -1], start = events, times[cut]
                    count += size > 0 and events > 0
    return pieces[:count]


@compiled_in_place
def _events_between(start: int, end: int, before: Floats) -> float:
    """`before` has the events before each hour of a week, and after the last."""
    events = (end // HOUR // HOURS_A_WEEK - start // HOUR // HOURS_A_WEEK) * before[-1]
    for time, sign in ((start, -1), (end, 1)):
        hour = time // HOUR % HOURS_A_WEEK
        events += sign * (before[hour] + (before[hour + 1] - before[hour]) * (time % HOUR / HOUR))
    return float(events)


@compiled
def _bids_in(pieces: Pieces, kinds: Bids, bookings: Bookings, count: int) -> Ints:
    bids, filled = np.empty(count, np.int64), 0
    for at, kind in enumerate(pieces.kind):
        for bid in range(kinds.starts[kind], kinds.starts[kind + 1]):
            if _is_on(bookings, kinds.column[bid], pieces.time[at], pieces.hour[at]):
                bids[filled] = bid
                filled += 1
    return bids


@compiled_in_place
def _is_on(bookings: Bookings, campaign: int, time: int, hour: int) -> bool:
    in_flight = bookings.flight[campaign, 0] <= time < bookings.flight[campaign, 1]
    return bool(in_flight and bookings.runs[campaign, hour])
