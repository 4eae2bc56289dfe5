"""Look new rows up among the facts: is each there already, and what does its decision say of it?"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from adalloc.model.periods import DAY, HOUR, MINUTE, to_datetime
from adalloc.reports import sql
from adalloc.reports.manifest import File, Manifest, Offsets
from adalloc.reports.rows import stacked
from adalloc.reports.schema import KEYS, ROWS, Table, attributes_in


class _Link(NamedTuple):
    """How a row finds the earlier one that it follows from."""

    table: Table
    on: tuple[str, ...]
    taken: tuple[str, ...]  # along with the attributes


_LINKS: dict[Table, _Link] = {
    "charges": _Link(
        "decisions", ("hold", "hold_source", "campaign", "day"), ("ts", "slot", "ad", "product")
    ),
    "sales": _Link("charges", ("click", "campaign"), ("slot",)),
}


class Lookup:
    """`paths` says where files can be read on this machine."""

    def __init__(
        self, connection: sql.Connection, paths: Callable[[Sequence[File]], list[str]]
    ) -> None:
        self._sql, self._paths = connection, paths

    def unrecorded(self, manifest: Manifest, table: Table, rows: pa.Table) -> pa.Table:
        """Each of these rows once, unless the facts have it. A repeat has its original's date."""
        keys, fresh = ", ".join(map(sql.column, KEYS[table])), []
        for date, part in by_date(rows):
            offsets = offsets_of(part)
            files = [e for e in manifest.files_of(table) if e.date == date and e.may_hold(offsets)]
            query, given = "FROM new_keys", {}
            if files:
                query += f" ANTI JOIN {sql.FILES} USING ({keys})"
                given["files"] = self._paths(files)
            new_keys = _numbered(part.select(KEYS[table]))
            with sql.registered(self._sql, "new_keys", new_keys):
                query = f"SELECT min(row) AS row {query} GROUP BY {keys}"
                kept = sql.table_of(self._sql, query, given)["row"].to_numpy()
            fresh.append(part if len(kept) == len(part) else part.take(np.sort(kept)))
        return stacked(fresh)

    def joined(self, manifest: Manifest, table: Table, rows: pa.Table) -> tuple[pa.Table, pa.Table]:
        """Charges with what their decisions know, or sales their clicks; and those with none."""
        # A hold is nearly always made at its event's time, and a click comes soon after that.
        usual, longest = MINUTE, 2 * DAY
        if table == "sales":
            usual, longest = HOUR, 2 * DAY + manifest.notice_hours * HOUR
        found = []
        for delay in (usual, longest):
            first, last = span_of(rows)
            link = _LINKS[table]
            span = first - delay, last + (delay if table == "sales" else 0)
            if len(rows) and (files := manifest.files_of(link.table, span=span)):
                part, rows = self._join(link, rows, files, span)
                found.append(part)
        return stacked(found), rows

    def _join(
        self, link: _Link, rows: pa.Table, files: list[File], span: tuple[int, int]
    ) -> tuple[pa.Table, pa.Table]:
        paths = {"files": self._paths(files)}
        present = sql.table_of(self._sql, f"FROM {sql.FILES} LIMIT 0", paths)
        attributes = attributes_in(present.column_names)
        taken = {name: f"coalesce(old.{name}, new.{name})" for name in link.taken}
        taken |= {name: f"old.{sql.column(name)}" for name in attributes.values()}
        selected = ", ".join(f"{each} AS {sql.column(name)}" for name, each in taken.items())
        with sql.registered(self._sql, "new_rows", _numbered(rows)):
            found = sql.table_of(
                self._sql,
                f"""SELECT new.row, {selected}
                FROM {sql.FILES} old JOIN new_rows new USING ({", ".join(link.on)})
                WHERE old.{link.on[0]} IS NOT NULL AND old.ts BETWEEN {span[0]} AND {span[1]}""",
                paths,
            )
        places, once = np.unique(found["row"].to_numpy(), return_index=True)
        own = rows.take(places)
        columns = {name: own[name] for name in ROWS.names}
        columns |= {name: found[name].take(once) for name in taken}
        return pa.table(columns), rows.take(np.delete(np.arange(len(rows)), places))


def by_date(rows: pa.Table) -> Iterator[tuple[str, pa.Table]]:
    """Group the rows by UTC date. Rows without a time go under the first date there is."""
    days = pc.fill_null(rows["ts"], 0).to_numpy() // DAY
    for day in (each_day := np.unique(days).tolist()):
        yield date_of(day * DAY), rows if len(each_day) == 1 else rows.filter(days == day)


def date_of(ts: int) -> str:
    return to_datetime(ts).date().isoformat()


def span_of(rows: pa.Table) -> tuple[int, int]:
    """Return the times of the earliest row and of the latest."""
    return pc.min(rows["ts"]).as_py() or 0, pc.max(rows["ts"]).as_py() or 0


def offsets_of(rows: pa.Table) -> Offsets | None:
    """Return each source's least and greatest offset, or None if the rows have no offsets."""
    if rows["offset"].null_count:
        return None
    found = rows.group_by(["source", "epoch"]).aggregate([("offset", "min"), ("offset", "max")])
    return {
        f"{each['source']}:{each['epoch']}": (each["offset_min"], each["offset_max"])
        for each in found.to_pylist()
    }


def _numbered(rows: pa.Table) -> pa.Table:
    return rows.append_column("row", pa.array(np.arange(len(rows))))
