"""Cut each kind of event into pieces within which the same campaigns are eligible."""

from typing import NamedTuple

import numpy as np

from adalloc.allocators.chance import scramble
from adalloc.compiled import compiled, compiled_in_place
from adalloc.model.arrays import Flags, Floats, Ints, starts_of
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE
from adalloc.model.periods import HOUR
from adalloc.solver.dual import Bids
from adalloc.trainer.flights.audience import Audience

HOURS_A_WEEK = 7 * 24


class Bookings(NamedTuple):
    """By campaign."""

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


def cut_up(audience: Audience, hourly: Floats, bookings: Bookings, edges: Ints) -> Pieces:
    """A kind has `hourly` × its own two factors events in each hour of the week."""
    rows, weight = _cut_up(audience, hourly, bookings, edges)
    return Pieces._make([*rows.reshape(-1, len(Pieces._fields) - 1).T, weight])


def bids_in(pieces: Pieces, kinds: Batch, bookings: Bookings, periods: int) -> Bids:
    starts = starts_of(pieces.size)
    bid = _bids_in(pieces, kinds, bookings, starts[-1])
    column = kinds.campaign[bid] * periods + np.repeat(pieces.period, pieces.size)
    return Bids(pieces.weight, starts, column, kinds.use[bid])


@compiled
def _cut_up(
    audience: Audience, hourly: Floats, bookings: Bookings, edges: Ints
) -> tuple[Ints, Floats]:
    kinds, rows, weights = audience.kinds, [0][:0], [0.0][:0]
    scheduled = bookings.runs.sum(axis=1) < HOURS_A_WEEK
    for kind in range(len(kinds.time)):
        bidders = kinds.campaign[kinds.starts[kind] : kinds.starts[kind + 1]]
        cuts = np.append(edges, bookings.flight[bidders].ravel())
        cuts = np.unique(np.clip(cuts, edges[0], edges[-1]))
        periods = np.searchsorted(edges, cuts, "right") - 1
        rate = hourly * np.outer(audience.by_weekday[kind], audience.by_hour[kind]).ravel()
        # Hours with the same campaigns running have the same number.
        line_up = np.zeros(HOURS_A_WEEK, np.int64)
        for campaign in bidders[scheduled[bidders]]:
            line_up ^= bookings.runs[campaign] * scramble(campaign)
        for each in np.unique(line_up):
            hour = int(np.argmax(line_up == each))
            events = np.diff(_events_before(cuts, rate * (line_up == each)))
            for at in np.flatnonzero(events > 0):
                size, voices = 0, 0.0
                for campaign in bidders:
                    if _is_on(bookings, campaign, cuts[at], hour):
                        size += bookings.share_of_voice[campaign] == 0
                        voices += bookings.share_of_voice[campaign]
                if size and voices < 1:
                    rows.extend([kind, periods[at], cuts[at], hour, NONE, size])
                    weights.append(events[at] * (1 - voices))
                for campaign in bidders if voices else bidders[:0]:
                    share = bookings.share_of_voice[campaign]
                    if share and _is_on(bookings, campaign, cuts[at], hour):
                        rows.extend([kind, periods[at], cuts[at], hour, campaign, size + 1])
                        weights.append(events[at] * share / max(voices, 1))
    return np.array(rows), np.array(weights)


@compiled
def _events_before(times: Ints, rate: Floats) -> Floats:
    """From the start of the first time's week, at a rate for each hour of the week."""
    by_hour, reached = rate.cumsum(), np.empty(len(times))
    for at, time in enumerate(times):
        weeks = time // HOUR // HOURS_A_WEEK - times[0] // HOUR // HOURS_A_WEEK
        hour = time // HOUR % HOURS_A_WEEK
        earlier = by_hour[hour - 1] if hour else 0.0
        reached[at] = weeks * by_hour[-1] + earlier + rate[hour] * (time % HOUR / HOUR)
    return reached


@compiled
def _bids_in(pieces: Pieces, kinds: Batch, bookings: Bookings, count: int) -> Ints:
    bids, filled = np.empty(count, np.int64), 0
    for at, kind in enumerate(pieces.kind):
        for bid in range(kinds.starts[kind], kinds.starts[kind + 1]):
            campaign = kinds.campaign[bid]
            has_turn = bookings.share_of_voice[campaign] == 0 or campaign == pieces.voice[at]
            if has_turn and _is_on(bookings, campaign, pieces.time[at], pieces.hour[at]):
                bids[filled] = bid
                filled += 1
    return bids


@compiled_in_place
def _is_on(bookings: Bookings, campaign: int, time: int, hour: int) -> bool:
    in_flight = bookings.flight[campaign, 0] <= time < bookings.flight[campaign, 1]
    return bool(in_flight and bookings.runs[campaign, hour])
