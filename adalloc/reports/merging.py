"""Which small files to merge, so that a date has few and no row is rewritten often."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from adalloc.reports.manifest import File, Offsets

FULL_ROWS = 4_000_000  # a file with so many is left alone
_AT_ONCE = 8


def to_merge(files: Iterable[File], settled_before: str) -> Iterator[list[File]]:
    """Dates before this one get little more, so all their small files are merged."""
    small = defaultdict(list)
    for each in sorted(files, key=lambda each: each.rows):
        if each.rows < FULL_ROWS:
            small[each.table, each.date].append(each)
    for (_, date), group in small.items():
        is_settled = date < settled_before
        group = _up_to_a_full_file(group)
        # A file waits until the smaller ones come to as much, so each merge doubles it.
        while not is_settled and len(group) > 1 and 2 * group[-1].rows > _rows(group):
            group.pop()
        if len(group) >= _AT_ONCE or (len(group) > 1 and (is_settled or _rows(group) >= FULL_ROWS)):
            yield group


def merged_offsets(files: Iterable[File]) -> Offsets | None:
    merged: Offsets = {}
    for each in files:
        if each.offsets is None:
            return None
        for source, (first, last) in each.offsets.items():
            least, greatest = merged.get(source, (first, last))
            merged[source] = min(least, first), max(greatest, last)
    return merged


def _up_to_a_full_file(files: list[File]) -> list[File]:
    rows = 0
    for count, each in enumerate(files, 1):
        if (rows := rows + each.rows) >= FULL_ROWS:
            return files[:count]
    return files


def _rows(files: list[File]) -> int:
    return sum(each.rows for each in files)
