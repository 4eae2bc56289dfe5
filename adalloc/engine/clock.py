"""The stream's clock: how far event time has got, in a way that one wrong event cannot upset.

The clock follows events up to `NEAR` ahead of it, and takes a longer step only when two events in
a row agree. An event more than `FAR` ahead is refused as `future` unless the events after it went
with it, which is what tells a gap in the traffic from a mistake. An event is `late` once the clock
is a whole day past the end of the event's UTC day.

A live stream also has a ceiling, some way past the wall clock. Events beyond it are `future`
however many agree, and vouch for nothing.
"""

from typing import NamedTuple

import numpy as np

from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Codes, Flags, Ints
from adalloc.model.decision import Reason
from adalloc.model.periods import BEGINNING, DAY, FOREVER, HOUR, MINUTE

NEAR = 30 * MINUTE
FAR = 6 * HOUR
WITNESSES = 8


class Screened(NamedTuple):
    refused: Codes  # by event: 0, LATE or FUTURE
    readings: Ints  # the clock after each event
    clock: "Clock"

    @property
    def tells_no_time(self) -> Flags:
        """The events that were refused before the clock was set."""
        return np.asarray(np.logical_and(self.readings == BEGINNING, self.refused))

    def take(self, events: Ints) -> "Screened":
        return Screened(self.refused[events], self.readings[events], self.clock)


class Clock(NamedTuple):
    """One source's clock."""

    time: int = BEGINNING
    previous: int = BEGINNING  # the last event's time, believed or not

    @property
    def reading(self) -> int:
        """The best guess at the time, even after a single event."""
        return self.previous if self.time == BEGINNING else self.time

    def needs_witnesses(
        self, time: Ints, elsewhere: int = BEGINNING, ceiling: int = FOREVER
    ) -> bool:
        """Whether the last few events hold a jump that later ones might confirm or contradict.

        A stream's first event is such a jump, from nowhere.
        """
        if not np.count_nonzero(time > max(self.time, elsewhere) + FAR):
            return False
        time = time[time <= ceiling]
        before = np.append(self.time, self.screen(time, elsewhere).readings)[:-1]
        return bool((time[-WITNESSES:] > np.maximum(before[-WITNESSES:], elsewhere) + FAR).any())

    def screen(
        self,
        time: Ints,
        elsewhere: int = BEGINNING,
        idle: int = FOREVER,
        closed: int = BEGINNING,
        ceiling: int = FOREVER,
        later: Ints | None = None,
    ) -> Screened:
        """Judge events in the order that they arrived.

        `elsewhere` is the furthest clock of any source. A jump with no neighbour to vouch for it
        is believed if the source has been `idle` as long. Events before `closed` are late. The
        times that come `later` are only witnesses.
        """
        heard = time[time <= ceiling]
        heard = heard if later is None or not len(later) else np.concatenate([heard, later])
        refused, readings = np.zeros(len(time), np.uint8), np.empty(len(time), np.int64)
        after = _screen(time, heard, *self, elsewhere, idle, closed, ceiling, refused, readings)
        return Screened(refused, readings, Clock(*after))


@compiled_in_place
def _screen(
    times: Ints,
    heard: Ints,
    clock: int,
    previous: int,
    elsewhere: int,
    idle: int,
    closed: int,
    ceiling: int,
    refused: Codes,
    readings: Ints,
) -> tuple[int, int]:
    """Returns the clock's new state. `heard` has the times up to the ceiling, then witnesses."""
    judged = 0
    for at, time in enumerate(times):
        known = max(clock, elsewhere)
        is_jump = time > known + FAR
        if time > ceiling or (is_jump and not _is_believed(heard, judged, previous, known, idle)):
            refused[at] = Reason.FUTURE.value
        elif time < closed or time // DAY < clock // DAY - 1:
            refused[at] = Reason.LATE.value
        else:
            clock = max(clock, min(time, previous))
            if time <= clock + NEAR:
                clock = max(clock, time)
        if time <= ceiling:
            previous, judged = time, judged + 1
        readings[at] = clock
    return clock, previous


@compiled_in_place
def _is_believed(times: Ints, at: int, previous: int, known: int, idle: int) -> bool:
    time, later = times[at], times[at + 1 : at + 1 + WITNESSES]
    against = 0
    for each in later:
        against += each < time - FAR
    if known == BEGINNING:
        # With nothing earlier to go by, it takes more than one word against its own.
        if against < 2 and (previous == BEGINNING or time <= previous + FAR):
            return True
        known = previous
    if len(later):
        # The next one has a veto, or traffic after a real gap would vouch for a mistake before it.
        return bool(later[0] >= time - FAR and 2 * against <= len(later))
    # In thin traffic the clock is an event behind, so the wait is counted from that event.
    since = max(known, previous) if previous <= time + FAR else known
    return bool(time - since - FAR <= idle)
