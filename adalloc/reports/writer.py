"""Append rows to the facts, with their roll-ups. None of it counts until `commit`."""

import re
import secrets
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count

import duckdb
import msgspec
import pyarrow as pa
from msgspec.structs import replace

from adalloc.errors import AdallocError, InputError, UnavailableError
from adalloc.model.periods import BUCKET
from adalloc.reports import sql
from adalloc.reports.joins import Lookup, by_date, date_of, offsets_of, span_of
from adalloc.reports.manifest import File, Manifest, Offsets, manifest_from
from adalloc.reports.rows import stacked
from adalloc.reports.schema import DIMENSIONS, FACTS_FORMAT, MEASURES, Table, attributes_in
from adalloc.reports.storage import Storage

_MEMORY_MB = 1024
_OUR_FILE = re.compile(r"[a-z]+/date=[\d-]+/\.?(\d+)-\d+\.parquet(\.draft)?")
_PARQUET = (
    "FORMAT parquet, COMPRESSION zstd, PARQUET_VERSION v2, USE_TMP_FILE false, "
    f"KV_METADATA {{adalloc_format: '{FACTS_FORMAT}'}}"
)
_ROLLED_UP = (
    "SELECT ts // {bucket} * {bucket} AS ts, {others}, {sums} FROM {{}} GROUP BY ALL".format(
        bucket=BUCKET,
        others=", ".join(name for name in DIMENSIONS if name != "ts"),
        sums=", ".join(f"sum({name})::BIGINT AS {name}" for name in MEASURES),
    )
)
FULL_ROWS = 4_000_000  # a file with so many is left alone
_FILES_A_MERGE = 8


class WriterReplacedError(AdallocError):
    def __init__(self, place: str) -> None:
        super().__init__(f"another process now writes the facts in {place}: run only one recorder")


class Writer:
    """A new writer takes the facts over, and the one before it can commit nothing more.

    After an UnavailableError, call `open` before going on.
    """

    def __init__(self, storage: Storage, namespace: str | None) -> None:
        self.storage, self._namespace = storage, namespace
        self._name, self._has_opened = secrets.token_hex(8), False
        self._sql = sql.connect(_MEMORY_MB, threads=1)
        self._lookup = Lookup(self._sql, self._paths)
        self.open()

    def open(self) -> None:
        """Go on from the last commit, and delete whatever was written after it."""
        self._stored = self.storage.read_manifest()
        found = manifest_from(self._stored, self.storage.place)
        if self._has_opened and found.writer != self._name:
            raise WriterReplacedError(self.storage.place)
        if self._stored is not None and found.namespace != self._namespace:
            whose = "a replay" if found.is_replay else f"the namespace {found.namespace}"
            raise InputError(f"{self.storage.place} has the facts of {whose}: name another place")
        if self._stored is None and any(map(_OUR_FILE.fullmatch, self.storage.names())):
            cause = f"{self.storage.place} has facts but no manifest.json"
            raise InputError(f"{cause}: restore that from a backup, or name another place")
        ours = {"namespace": self._namespace, "writer": self._name}
        self.manifest: Manifest = replace(found, generation=found.generation + 1, **ours)
        self._numbers = count(1)
        self._replaced: list[File] = []
        self.commit()
        self._has_opened = True
        kept = {each.name for each in found.files}
        for name in set(self.storage.names()) - kept:
            # A later generation's files are those of a writer that has taken over meanwhile.
            if (match := _OUR_FILE.fullmatch(name)) and int(match[1]) <= found.generation:
                self.storage.delete(name)

    def close(self) -> None:
        self._sql.close()

    def clear(self) -> None:
        self._replaced += self.manifest.files
        self.manifest = Manifest(
            namespace=self._namespace, generation=self.manifest.generation, writer=self._name
        )

    def add_decisions(self, rows: pa.Table) -> None:
        manifest = self.manifest
        manifest.attributes = sorted({*manifest.attributes, *attributes_in(rows.column_names)})
        for date, part in by_date(rows):
            self._add("decisions", date, part)
        if rows["ts"].null_count < len(rows):
            first, last = span_of(rows)
            known = first if manifest.first_ts is None else manifest.first_ts
            manifest.first_ts, manifest.last_ts = min(first, known), max(manifest.last_ts, last)

    def add_joined(self, table: Table, rows: pa.Table, may_wait: bool = False) -> pa.Table:
        """Add charges, each with its decision's time, slot and attributes; or sales, likewise.

        Returns those that wait because their decisions or clicks are not among the facts. A charge
        is filed under the date of its hold, which is where a repeat of it will be looked for.
        """
        waiting = []
        for date, part in by_date(rows):
            with self._writing():
                joined, alone = self._lookup.joined(self.manifest, table, part)
            self._add(table, date, joined if may_wait else stacked([joined, alone]))
            waiting += [alone] if may_wait else []
        return stacked(waiting)

    def unrecorded(self, table: Table, rows: pa.Table) -> pa.Table:
        """Return the rows that have not been added before, each of them once."""
        with self._writing():
            return self._lookup.unrecorded(self.manifest, table, rows)

    def change_ids(self) -> set[int]:
        if not (files := self.manifest.files_of("changes")):
            return set()
        with self._writing():
            found = self._sql.execute(f"SELECT id FROM {sql.FILES}", {"files": self._paths(files)})
            return {number for (number,) in found.fetchall()}

    def add_changes(self, rows: pa.Table) -> None:
        """Add changes under one date, since they are few and are always read whole."""
        if len(rows):
            with self._writing(), sql.registered(self._sql, "new_rows", rows):
                self._write("changes", date_of(0), "FROM new_rows", (0, 0))

    def merge(self, settled_before: int = 0) -> bool:
        """Merge some small files, and return whether there were any.

        The dates before this time get little more, so all their small files are merged.
        """
        settled = date_of(max(settled_before, 0))
        groups = list(to_merge(self.manifest.files, settled))
        for group in groups:
            table, date = group[0].table, group[0].date
            query = _ROLLED_UP.format(sql.FILES) if table == "rollups" else f"FROM {sql.FILES}"
            span = min(each.first_ts for each in group), max(each.last_ts for each in group)
            paths = self._paths(sorted(group, key=lambda each: each.first_ts))
            with self._writing():
                self._write(table, date, query, span, merged_offsets(group), files=paths)
            merged = {each.name for each in group}
            self.manifest.files = [e for e in self.manifest.files if e.name not in merged]
            self._replaced += group
        for each in self.manifest.files:
            if each.date < settled:
                each.offsets = None
        return bool(groups)

    def commit(self) -> None:
        encoded = msgspec.json.encode(self.manifest)
        is_kept = encoded == self._stored or self.storage.replace_manifest(self._stored, encoded)
        # A client that tries again after a lost reply is refused because of its own write.
        if not is_kept and self.storage.read_manifest() != encoded:
            raise WriterReplacedError(self.storage.place)
        self._stored = encoded
        while self._replaced:
            self.storage.delete(self._replaced.pop().name)

    def _add(self, table: Table, date: str, rows: pa.Table) -> None:
        if len(rows):
            first, last = span_of(rows)
            with self._writing(), sql.registered(self._sql, "new_rows", rows):
                self._write(table, date, "FROM new_rows", (first, last), offsets_of(rows))
                span = first // BUCKET * BUCKET, last
                self._write("rollups", date, _ROLLED_UP.format("new_rows"), span)

    def _write(
        self,
        table: Table,
        date: str,
        query: str,
        span: tuple[int, int],
        offsets: Offsets | None = None,
        **given: object,
    ) -> None:
        name = f"{table}/date={date}/{self.manifest.generation}-{next(self._numbers)}.parquet"
        given["target"] = str(self.storage.draft(name))
        ((rows,),) = self._sql.execute(f"COPY ({query}) TO $target ({_PARQUET})", given).fetchall()
        self.storage.keep(name)
        self.manifest.files.append(File(name, table, date, rows, *span, offsets))

    def _paths(self, files: Sequence[File]) -> list[str]:
        return sql.exactly(self.storage.fetch(each.name) for each in files)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except (duckdb.IOException, duckdb.InvalidInputException) as error:
            raise UnavailableError(f"cannot write facts to {self.storage.place}: {error}") from None


def to_merge(files: Iterable[File], settled_before: str) -> Iterator[list[File]]:
    """Yield groups of small files to merge, so that a date has few and no row is rewritten often.

    Dates before `settled_before` get few new rows, so all their small files are merged.
    """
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
        if len(group) >= _FILES_A_MERGE or (
            len(group) > 1 and (is_settled or _rows(group) >= FULL_ROWS)
        ):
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
    for taken, each in enumerate(files, 1):
        if (rows := rows + each.rows) >= FULL_ROWS:
            return files[:taken]
    return files


def _rows(files: list[File]) -> int:
    return sum(each.rows for each in files)
