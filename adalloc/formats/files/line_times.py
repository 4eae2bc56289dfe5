"""Read only the times of a log of JSON Lines, which is enough to judge its order.

As in `formats.codecs.scalars`, a reader takes a place in the text.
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

_MOST_UNREAD = 0.002  # of a block's lines: too few to make a log count as out of order
_EARLIEST_SECOND = 10**9  # a smaller number may be a spreadsheet's date
_NEWLINE, _T, _S = b"\nts"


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
    if unfinished.strip() and (last := _times_in(unfinished)) is not None:
        yield last  # unless the file was cut there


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
