"""A report: sums of the facts, grouped and filtered.

A user's values reach DuckDB only as parameters, and a dimension only as a column that exists.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import pyarrow as pa

from adalloc.errors import InputError
from adalloc.model.periods import BUCKET, local_time, rfc3339, span_of
from adalloc.model.roles import User
from adalloc.reports import sql
from adalloc.reports.manifest import File
from adalloc.reports.reader import Facts, QueryTooLargeError, read_facts
from adalloc.reports.schema import DIMENSIONS, MEASURES, RAW, attribute_column
from adalloc.settings import Settings
from adalloc.text import listed, quoted

MOST_ROWS = 200_000
_STALE_SECONDS = 600
ATTRS = "attrs."

_PERIODS: dict[str, Callable[[datetime], str]] = {
    # With its offset, since clocks that go back show one hour twice.
    "hour": lambda moment: moment.replace(minute=0).isoformat(timespec="minutes"),
    "day": lambda moment: moment.date().isoformat(),
    "week": lambda moment: (moment.date() - timedelta(moment.weekday())).isoformat(),
    "month": lambda moment: moment.date().isoformat()[:7],
}
PLAIN_DIMENSIONS = (*_PERIODS, "advertiser", "campaign", "ad", "product", "slot", "reason")
# Each is a measure over another, times a number.
RATIOS = {
    "fill": ("wins", "requests", 1),
    "ctr": ("clicks", "impressions", 1),
    "cpm_micros": ("spend_micros", "impressions", 1000),
    "cpc_micros": ("spend_micros", "clicks", 1),
    "conversion_rate": ("orders", "clicks", 1),
    "roas": ("sales_micros", "spend_micros", 1),
}
FIGURES = (*MEASURES, *RATIOS)

Cell = str | int | float | None


@dataclass(frozen=True)
class Query:
    by: Sequence[str] = ()
    # A row must have one of the values of each. An empty text stands for no value.
    where: Mapping[str, Sequence[str]] = field(default_factory=dict)
    first: date | None = None
    last: date | None = None
    timezone: str | None = None  # by default, that of most campaigns

    def seen_by(self, user: User) -> "Query":
        """An advertiser sees only what was won in its name."""
        if user.sees_all:
            return self
        asked = self.where.get("advertiser", [user.advertiser or ""])
        return replace(self, where={**self.where, "advertiser": list(filter(user.sees, asked))})


@dataclass(frozen=True)
class ReportTable:
    by: Sequence[str]
    timezone: str
    rows: list[dict[str, Cell]]
    warnings: list[str]

    @property
    def columns(self) -> list[str]:
        return [*self.by, *FIGURES]


def parse_query(
    by: str,
    where: Sequence[tuple[str, str]] = (),
    first: str | None = None,
    last: str | None = None,
    timezone: str | None = None,
) -> Query:
    """Read a query from the text that the command line and the API take."""
    values: dict[str, list[str]] = {}
    for name, value in where:
        values.setdefault(name.strip(), []).append(value)
    names = list(dict.fromkeys(filter(None, map(str.strip, by.split(",")))))
    for name in (*names, *values):
        if name not in PLAIN_DIMENSIONS and not name.startswith(ATTRS):
            known = ", ".join(PLAIN_DIMENSIONS)
            raise InputError(f"{quoted(name)} is no dimension: use {known} or {ATTRS}NAME")
    query = Query(names, values, _date("from", first), _date("to", last), timezone)
    if query.first and query.last and query.last < query.first:
        raise InputError(f"to: {query.last} is before {query.first}")
    if timezone is not None:
        try:
            ZoneInfo(timezone)
        except (KeyError, ValueError, OSError):
            cause = f"{quoted(timezone)} is not a time zone"
            raise InputError(f"{cause}: use a name like Europe/Berlin") from None
    return query


def make_report(settings: Settings, query: Query) -> ReportTable:
    """It reads only the roll-ups, unless the query names an attribute."""
    return read_facts(settings, lambda facts: _report(query, facts))


def dimensions(settings: Settings) -> list[str]:
    """Return every dimension that these facts can be grouped and filtered by."""
    attributes = read_facts(settings, lambda facts: facts.manifest.attributes)
    return [*PLAIN_DIMENSIONS, *(ATTRS + name for name in attributes)]


def _report(query: Query, facts: Facts) -> ReportTable:
    manifest, named = facts.manifest, list(dict.fromkeys([*query.by, *query.where]))
    attributes = [name for name in named if name.startswith(ATTRS)]
    for name in attributes:
        if (
            manifest.files_of("decisions")
            and name.removeprefix(ATTRS).lower() not in manifest.attributes
        ):
            known = listed(manifest.attributes, 32) or "no attribute"
            raise InputError(
                f"{quoted(name)} is not in the facts, which have {known}. Events must carry it, "
                "and ADALLOC_FACTS_ATTRIBUTES must name it"
            )
    zone = query.timezone or _usual_zone(facts)
    start, end = span_of(query.first, query.last, zone)
    files = manifest.files_of(*(RAW if attributes else ["rollups"]), span=(start, end - 1))
    warnings = [
        f"records of {topic} were lost before they were recorded, so sums may be too low"
        for topic in sorted({each.topic for each in manifest.gaps_between(start, end)})
    ]
    if (manifest.lag_seconds or 0) > _STALE_SECONDS:
        reached = rfc3339(manifest.published_to)
        warnings.append(f"the recorder has stopped or is behind: it has read only up to {reached}")
    sums = _sums(query, facts, files, named, zone) if files else []
    return ReportTable(query.by, zone, [_row(query.by, each) for each in sums], warnings)


def _sums(
    query: Query, facts: Facts, files: list[File], named: list[str], zone: str
) -> list[tuple[Cell, ...]]:
    source, columns = f"{sql.FILES} f", _columns(named, facts, files)
    if periods := [name for name in named if name in _PERIODS]:
        facts.connection.register("periods", _periods(periods, files, zone))
        source += f" LEFT JOIN periods p ON f.ts // {BUCKET} = p.bucket"
    conditions, given = ["true"], dict[str, object]()
    if query.first or query.last:
        conditions.append("f.ts >= $start AND f.ts < $until")
        given["start"], given["until"] = span_of(query.first, query.last, zone)
    for at, (name, values) in enumerate(query.where.items()):
        conditions.append(
            f"list_contains($values{at}::VARCHAR[], coalesce({columns[name]}::VARCHAR, ''))"
        )
        given[f"values{at}"] = list(values)
    groups = ", ".join(columns[name] for name in query.by)
    selected = [*(columns[name] for name in query.by), *(f"sum({name})" for name in MEASURES)]
    order = ", ".join("min(f.ts)" if name == "hour" else columns[name] for name in query.by)
    text = f"SELECT {', '.join(selected)} FROM {source} WHERE {' AND '.join(conditions)} "
    text += f"GROUP BY {groups} ORDER BY {order}" if groups else "HAVING count(*) > 0"
    found = facts.select(f"{text} LIMIT {MOST_ROWS + 1}", files, **given)
    if len(found) > MOST_ROWS:
        cause = f"the report has over {MOST_ROWS:,} rows"
        raise QueryTooLargeError(f"{cause}: ask for fewer dates or dimensions")
    return found


def _columns(named: list[str], facts: Facts, files: list[File]) -> dict[str, str]:
    """The SQL of each dimension. These files may be from before an attribute was recorded."""
    present = set(DIMENSIONS)
    if any(name.startswith(ATTRS) for name in named):
        present = {name for name, *_ in facts.select(f"DESCRIBE FROM {sql.FILES}", files)}
    columns = {}
    for name in named:
        stored = attribute_column(name.removeprefix(ATTRS)) if name.startswith(ATTRS) else name
        if name in _PERIODS:
            columns[name] = f"p.{sql.column(name)}"
        else:
            columns[name] = f"f.{sql.column(stored)}" if stored in present else "NULL::VARCHAR"
    return columns


def _periods(names: list[str], files: list[File], zone: str) -> pa.Table:
    """The label of each quarter of an hour, by the same rules of time zones that budgets follow."""
    spans = {(each.first_ts // BUCKET, each.last_ts // BUCKET) for each in files}
    buckets = sorted(set().union(*(range(first, last + 1) for first, last in spans)))
    times = [local_time(bucket, zone) for bucket in buckets]
    return pa.table({"bucket": buckets} | {n: list(map(_PERIODS[n], times)) for n in names})


def _usual_zone(facts: Facts) -> str:
    found = facts.select(
        f"""SELECT zone FROM (
            SELECT arg_max_null(timezone, id) AS zone FROM {sql.FILES}
            WHERE kind = 'campaign' GROUP BY record
        ) WHERE zone IS NOT NULL GROUP BY zone ORDER BY count(*) DESC, zone LIMIT 1""",
        facts.manifest.files_of("changes"),
    )
    return str(found[0][0]) if found else "UTC"


def _row(by: Sequence[str], sums: Sequence[Cell]) -> dict[str, Cell]:
    row = dict(zip([*by, *MEASURES], sums, strict=True))
    for name, (over, under, times) in RATIOS.items():
        top, bottom = row[over], row[under]
        assert isinstance(top, int) and isinstance(bottom, int)
        if not bottom:
            row[name] = None
        elif name.endswith("_micros"):
            row[name] = (2 * top * times + bottom) // (2 * bottom)
        else:
            row[name] = top / bottom
    return row


def _date(name: str, text: str | None) -> date | None:
    try:
        return None if text is None else date.fromisoformat(text)
    except ValueError:
        raise InputError(f"{name}: {quoted(text)} is not a date like 2026-03-04") from None
