"""Tell a log that is not in order of time from one that records a stream with some stragglers.

For that it is enough to read each line's time, which costs far less than parsing it.
"""

from collections.abc import Iterator

import numpy as np

from adalloc.compiled import compiled_in_place
from adalloc.formats.codecs import times
from adalloc.formats.codecs.scalars import (
    COMMA,
    OPEN,
    QUOTE,
    UNUSUAL,
    padded_text,
    read_key,
    read_number,
    read_time,
    skip_space,
    skip_value,
)
from adalloc.formats.files.lines import MAX_LINE_BYTES
from adalloc.formats.files.streams import Blocks
from adalloc.model.arrays import Codes, Floats, Ints
from adalloc.model.periods import BEGINNING, HOUR, MINUTE

_FAR_BEHIND = HOUR
_MOST_FAR_BEHIND = 0.01
_FEW = 8
_BEHIND = 5 * MINUTE
_MOST_BEHIND = 0.5

_MOST_UNREAD = 0.002  # of a block's lines: too few to make a log count as out of order
_EARLIEST_SECOND = 10**9  # a smaller number may be a spreadsheet's date
_NEWLINE, _T, _S = b"\nts"


class Disorder:
    """Hears a log's times in the order that they were written."""

    def __init__(self) -> None:
        self.count = self._behind = self._far_behind = self._rises = self._falls = 0
        self._first = self.last = self._clock = BEGINNING
        self.start = BEGINNING  # the earlier of its first two times

    def add(self, time: Ints) -> None:
        if not len(time):
            return
        if not self.count:
            self._first, self.start = int(time[0]), int(time[:2].min())
        before = np.append(self.last, time[:-1])
        # As in serving, it takes two events to move the clock, so one wrong date is not disorder.
        clock = np.maximum(np.maximum.accumulate(np.minimum(time, before)), self._clock)
        self._behind += int((time + _BEHIND < clock).sum())
        self._far_behind += int((time + _FAR_BEHIND < np.maximum(clock, before)).sum())
        self._rises += int((time > before).sum()) - (not self.count)
        self._falls += int((time < before).sum())
        self.count += len(time)
        self.last, self._clock = int(time[-1]), int(clock[-1])

    @property
    def needs_sorting(self) -> bool:
        is_newest_first = self._falls > 2 * self._rises and (
            self._falls > 1 or self.last + _BEHIND < self._first
        )
        stragglers = max(1, min(_FEW, self.count / 4), _MOST_FAR_BEHIND * self.count)
        return (
            is_newest_first
            or self._far_behind > stragglers
            or self._behind > _MOST_BEHIND * self.count
        )


def line_times(blocks: Blocks) -> Iterator[Ints | None]:
    """For each block, the times in milliseconds; or None, if many lines have no ordinary `ts`."""
    unfinished = b""
    for block in blocks:
        lines, _, rest = block.rpartition(b"\n")
        if lines:
            yield _times_in(unfinished + lines)
        unfinished = rest if lines else unfinished + block
        if len(unfinished) > MAX_LINE_BYTES:
            yield None
    if unfinished.strip():
        yield _times_in(unfinished)


def _times_in(lines: bytes) -> Ints | None:
    if (text := padded_text([lines])) is None:
        return None
    ends = np.append(np.flatnonzero(text == _NEWLINE), len(lines))
    stamps = np.full(len(ends), np.inf)
    _read_stamps(text, ends, stamps)
    seconds = times.unix_seconds(stamps)
    is_read = (seconds >= _EARLIEST_SECOND) & (seconds < times.LATEST_SECOND)
    return times.milliseconds(seconds[is_read]) if is_read.mean() >= 1 - _MOST_UNREAD else None


@compiled_in_place
def _read_stamps(text: Codes, ends: Ints, stamps: Floats) -> None:
    for line in range(len(ends)):
        at, before = skip_space(text, ends[line - 1] + 1 if line else 0), OPEN
        while at < ends[line] and text[at] == before:
            name, name_end, at = read_key(text, at + 1)
            if at == UNUSUAL:
                break
            if name_end - name == len("ts") and text[name] == _T and text[name + 1] == _S:
                at, stamp = read_time(text, at) if text[at] == QUOTE else read_number(text, at)[:2]
                if at != UNUSUAL:
                    stamps[line] = stamp
                break
            at = skip_value(text, at)
            if at == UNUSUAL:
                break
            at, before = skip_space(text, at), COMMA
