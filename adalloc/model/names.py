"""Look up names that are still bytes in a record, in a compiled hash table."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple
from zlib import crc32

import numpy as np

from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Codes, Ints, starts_of
from adalloc.model.catalog import NONE

_ALL_SET = 0xFFFFFFFF
_CRC_TABLE = np.array([crc32(bytes([byte]), _ALL_SET) ^ _ALL_SET for byte in range(256)], np.int64)


class Names(NamedTuple):
    """Name i is text[first[i]:end[i]]."""

    text: Codes
    first: Ints
    end: Ints
    checksum: Ints

    def head(self, count: int) -> "Names":
        return Names(self.text, self.first[:count], self.end[:count], self.checksum[:count])


def names_of(texts: Sequence[str]) -> Names:
    encode = partial(str.encode, errors="surrogatepass")
    text = encode(joined := "".join(texts))
    sizes = map(len, texts if len(text) == len(joined) else map(encode, texts))
    starts = starts_of(np.fromiter(sizes, np.int64, len(texts)))
    checksums = np.empty(len(texts), np.int64)
    names = Names(np.frombuffer(text, np.uint8), starts[:-1], starts[1:], checksums)
    _fill_checksums(names)
    return names


class NameIndex:
    def __init__(self, names: Sequence[str]) -> None:
        self._known, self._table = names_of(names), np.full(4 << len(names).bit_length(), NONE)
        _insert(self._known.checksum, self._table)

    def find(self, wanted: Names) -> Ints:
        """Each one's index, or NONE."""
        found = np.empty(len(wanted.first), np.int64)
        _find(self._table, self._known, wanted, found)
        return found


@compiled_in_place
def checksum(text: Codes, first: int, end: int) -> int:
    """As `zlib.crc32`."""
    crc = _ALL_SET
    for at in range(first, end):
        crc = _CRC_TABLE[(crc ^ np.int64(text[np.uint64(at)])) & 0xFF] ^ (crc >> 8)
    return crc ^ _ALL_SET


@compiled_in_place
def _fill_checksums(names: Names) -> None:
    for at in range(len(names.first)):
        names.checksum[at] = checksum(names.text, names.first[at], names.end[at])


@compiled_in_place
def _insert(checksums: Ints, table: Ints) -> None:
    mask = len(table) - 1
    for index in range(len(checksums)):
        place = checksums[index] & mask
        while table[place] != NONE:
            place = (place + 1) & mask
        table[place] = index


@compiled_in_place
def _find(table: Ints, known: Names, wanted: Names, found: Ints) -> None:
    mask = len(table) - 1
    for at in range(len(found)):
        place = wanted.checksum[at] & mask
        while table[place] != NONE and not _is_same(known, table[place], wanted, at):
            place = (place + 1) & mask
        found[at] = table[place]


@compiled_in_place
def _is_same(these: Names, this: int, those: Names, that: int) -> bool:
    here, there = these.first[this], those.first[that]
    length = these.end[this] - here
    if these.checksum[this] != those.checksum[that] or length != those.end[that] - there:
        return False
    differences = 0
    for at in range(length):
        differences |= these.text[np.uint64(here + at)] ^ those.text[np.uint64(there + at)]
    return differences == 0
