"""Cut each kind of event into pieces within which the same campaigns are eligible."""

from typing import NamedTuple

import numpy as np

from adalloc.allocators.solver.dual import Bids
from adalloc.compiled import compiled, compiled_in_place
from adalloc.model.arrays import Flags, Floats, Ints, starts_of
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE
from adalloc.model.draws import scramble
from adalloc.model.periods import HOUR
from adalloc.trainer.flights.audience import HOURS_A_WEEK, Audience


class Bookings(NamedTuple):
    """When each campaign runs, and its share of voice."""

    flight: Ints
    runs: Flags  # by UTC hour of the week
    share_of_voice: Floats


class Pieces(NamedTuple):
    kind: Ints
    period: Ints
    time: Ints  # a moment in it, to test flights by
    hour: Ints  # an hour of the week in it, to test schedules by
    voice: Ints  # the one campaign with a share of voice whose turn these events are, or NONE
    size: Ints  # its bids
    weight: Floats  # its events


class _Cuts(NamedTuple):
    """The times at which a period or a flight starts or ends, in order."""

    time: Ints
    period: Ints
    is_edge: Flags
    of_flight: Ints  # by campaign: the two at which its flight starts and ends


def cut_up(audience: Audience, bookings: Bookings) -> Pieces:
    """Their weights are those of a usual week."""
    edges = audience.edges
    flights = np.clip(bookings.flight, edges[0], edges[-1])
    times = np.union1d(edges, flights)
    periods = np.searchsorted(edges, times, "right") - 1
    cuts = _Cuts(times, periods, np.isin(times, edges), np.searchsorted(times, flights))
    scheduled, kinds = np.asarray(~bookings.runs.all(axis=1)), audience.kinds
    factors = audience.hourly, audience.row, audience.share
    room = 2 * kinds.size * len(edges)
    while True:
        rows, weight = np.empty((len(Pieces._fields) - 1, room), np.int64), np.empty(room)
        count = _cut_up(
            kinds.starts, kinds.campaign, *factors, bookings, scheduled, cuts, rows, weight
        )
        if count <= room:
            return Pieces._make([*rows[:, :count].copy(), weight[:count].copy()])
        room = count


def bids_in(pieces: Pieces, kinds: Batch, bookings: Bookings, periods: int) -> Bids:
    starts = starts_of(pieces.size)
    bid = _bids_in(pieces, kinds.starts, kinds.campaign, bookings, starts[-1])
    column = kinds.campaign[bid] * periods + np.repeat(pieces.period, pieces.size)
    return Bids(pieces.weight, starts, column, kinds.use[bid])


@compiled
def _cut_up(
    starts: Ints,
    campaigns: Ints,
    hourly: Floats,
    row: Ints,
    share: Floats,
    bookings: Bookings,
    scheduled: Flags,
    cuts: _Cuts,
    rows: Ints,
    weight: Floats,
) -> int:
    """Returns how many pieces there are, and writes as many as there is room for."""
    count, cut_by = 0, np.zeros(len(cuts.time), np.int64)  # the last kind to be cut there, plus 1
    line_up = np.empty(HOURS_A_WEEK, np.int64)
    rate, before = np.empty(HOURS_A_WEEK), np.zeros(HOURS_A_WEEK + 1)
    for kind in range(len(starts) - 1):
        bidders = campaigns[starts[kind] : starts[kind + 1]]
        for campaign in bidders:
            cut_by[cuts.of_flight[campaign, 0]] = cut_by[cuts.of_flight[campaign, 1]] = kind + 1
        _number_line_ups(bookings.runs, scheduled, bidders, line_up)
        hour = _next_line_up(line_up, -1)
        while hour != NONE:
            for at in range(HOURS_A_WEEK):
                is_in = line_up[at] == line_up[hour]
                rate[at] = hourly[row[kind], at] * share[kind] if is_in else 0.0
                before[at + 1] = before[at] + rate[at]
            start, earlier = 0, _events_before(cuts.time[0], cuts.time[0], rate, before)
            for end in range(1, len(cuts.time)):
                if cuts.is_edge[end] or cut_by[end] == kind + 1:
                    reached = _events_before(cuts.time[end], cuts.time[0], rate, before)
                    events = reached - earlier
                    if events > 0:
                        place = kind, cuts.period[start], cuts.time[start], hour
                        count = _share_out(bookings, bidders, place, events, rows, weight, count)
                    start, earlier = end, reached
            hour = _next_line_up(line_up, line_up[hour])
    return count


@compiled_in_place
def _number_line_ups(runs: Flags, scheduled: Flags, bidders: Ints, line_up: Ints) -> None:
    """Hours with the same campaigns running get the same number."""
    for hour in range(len(line_up)):
        line_up[hour] = 0
    for campaign in bidders:
        for hour in range(len(line_up) if scheduled[campaign] else 0):
            line_up[hour] ^= runs[campaign, hour] * scramble(campaign)


@compiled_in_place
def _next_line_up(line_up: Ints, last: int) -> int:
    """The first hour with the least number above this one, or NONE."""
    found = NONE
    for hour in range(len(line_up)):
        if line_up[hour] > last and (found == NONE or line_up[hour] < line_up[found]):
            found = hour
    return found


@compiled_in_place
def _events_before(time: int, first: int, rate: Floats, before: Floats) -> float:
    """From the start of the first time's week. `before` is the running total of `rate`."""
    weeks = time // HOUR // HOURS_A_WEEK - first // HOUR // HOURS_A_WEEK
    hour = time // HOUR % HOURS_A_WEEK
    return float(weeks * before[-1] + before[hour] + rate[hour] * (time % HOUR / HOUR))


@compiled_in_place
def _share_out(
    bookings: Bookings,
    bidders: Ints,
    place: tuple[int, int, int, int],
    events: float,
    rows: Ints,
    weight: Floats,
    count: int,
) -> int:
    """Add a piece for each share of voice, after one for the rest. Returns the new count."""
    kind, period, time, hour = place
    size, voices = 0, 0.0
    for campaign in bidders:
        if _is_on(bookings, campaign, time, hour):
            size += bookings.share_of_voice[campaign] == 0
            voices += bookings.share_of_voice[campaign]
    if size and voices < 1:
        row = kind, period, time, hour, NONE, size
        count = _add(rows, weight, count, row, events * (1 - voices))
    for campaign in bidders[: len(bidders) if voices else 0]:
        share = bookings.share_of_voice[campaign]
        if share and _is_on(bookings, campaign, time, hour):
            row = kind, period, time, hour, campaign, size + 1
            count = _add(rows, weight, count, row, events * share / max(voices, 1.0))
    return count


@compiled_in_place
def _add(rows: Ints, weight: Floats, count: int, row: tuple[int, ...], events: float) -> int:
    if count < len(weight):
        weight[count] = events
        for field in range(len(row)):
            rows[field, count] = row[field]
    return count + 1


@compiled
def _bids_in(pieces: Pieces, starts: Ints, campaigns: Ints, bookings: Bookings, count: int) -> Ints:
    bids, filled = np.empty(count, np.int64), 0
    for at, kind in enumerate(pieces.kind):
        for bid in range(starts[kind], starts[kind + 1]):
            campaign = campaigns[bid]
            has_turn = bookings.share_of_voice[campaign] == 0 or campaign == pieces.voice[at]
            if has_turn and _is_on(bookings, campaign, pieces.time[at], pieces.hour[at]):
                bids[filled] = bid
                filled += 1
    return bids


@compiled_in_place
def _is_on(bookings: Bookings, campaign: int, time: int, hour: int) -> bool:
    in_flight = bookings.flight[campaign, 0] <= time < bookings.flight[campaign, 1]
    return bool(in_flight and bookings.runs[campaign, hour])
