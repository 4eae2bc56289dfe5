"""Records kept in a temporary file, to be read again as they were written or in order of time."""

import pickle
import tempfile
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import BinaryIO, NamedTuple

import lz4.block
import numpy as np

from adalloc.errors import InputError
from adalloc.model.arrays import Array, Ints

_RUN_BYTES = 16 << 20  # sorted in memory
_PAGE_BYTES = 256 << 10
_RUNS_AT_ONCE = 64
_BYTES_BESIDE_A_RECORD = 64


class Timed(NamedTuple):
    records: list[bytes]
    time: Ints

    def take(self, indices: Array) -> "Timed":
        return Timed([self.records[at] for at in indices.tolist()], self.time[indices])

    def between(self, first: int, last: int | None = None) -> "Timed":
        return Timed(self.records[first:last], self.time[first:last])

    def sizes(self) -> Ints:
        return np.fromiter(map(len, self.records), np.int64) + _BYTES_BESIDE_A_RECORD


class Page(NamedTuple):
    offset: int
    size: int


class Spool:
    def __init__(self, file: BinaryIO) -> None:
        self._file, self._end = file, 0

    def add(self, timed: Timed) -> Page:
        packed = lz4.block.compress(pickle.dumps(timed, pickle.HIGHEST_PROTOCOL))
        try:
            self._file.seek(self._end)
            self._file.write(packed)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"cannot keep a copy of the log in {tempfile.gettempdir()}: {error.strerror}; "
                "set TMPDIR to a folder with room"
            ) from None
        self._end += len(packed)
        return Page(self._end - len(packed), len(packed))

    def read(self, page: Page) -> Timed:
        self._file.seek(page.offset)
        timed: Timed = pickle.loads(lz4.block.decompress(self._file.read(page.size)))
        return timed

    def sorted(self, pages: Iterable[Page]) -> Iterator[Timed]:
        """A merge sort. Records of the same time stay in the order that they were written."""
        runs = [self._write_run([_in_order(parts)]) for parts in self._memory_loads(pages)]
        while len(runs) > _RUNS_AT_ONCE:
            groups = (runs[at : at + _RUNS_AT_ONCE] for at in range(0, len(runs), _RUNS_AT_ONCE))
            runs = [self._write_run(self._merged(group)) for group in groups]
        return chain.from_iterable(map(_cut_up, self._merged(runs)))

    def _memory_loads(self, pages: Iterable[Page]) -> Iterator[list[Timed]]:
        parts, size = [], 0
        for timed in map(self.read, pages):
            parts.append(timed)
            if (size := size + int(timed.sizes().sum())) >= _RUN_BYTES:
                yield parts
                parts, size = [], 0
        if parts:
            yield parts

    def _write_run(self, parts: Iterable[Timed]) -> deque[Page]:
        return deque(self.add(piece) for part in parts for piece in _cut_up(part))

    def _merged(self, runs: Sequence[deque[Page]]) -> Iterator[Timed]:
        held = {at: self.read(run.popleft()) for at, run in enumerate(runs)}
        while held:
            # Nothing that is still on disk can come before the end of the page that ends first.
            until, ends_first = min((timed.time[-1], at) for at, timed in held.items())
            parts = []
            for at, timed in list(held.items()):
                cut = int(timed.time.searchsorted(until, "right" if at <= ends_first else "left"))
                parts.append(timed.between(0, cut))
                held[at] = timed.between(cut)
            if runs[ends_first]:
                held[ends_first] = self.read(runs[ends_first].popleft())
            held = {at: timed for at, timed in held.items() if timed.records}
            yield _in_order(parts)


def _in_order(parts: list[Timed]) -> Timed:
    time = np.concatenate([each.time for each in parts])
    records = list(chain.from_iterable(each.records for each in parts))
    return Timed(records, time).take(np.argsort(time, kind="stable"))


def _cut_up(timed: Timed) -> Iterator[Timed]:
    page = timed.sizes().cumsum() // _PAGE_BYTES
    firsts = [0, *(np.flatnonzero(np.diff(page)) + 1).tolist()]
    return map(timed.between, firsts, [*firsts[1:], len(page)])
