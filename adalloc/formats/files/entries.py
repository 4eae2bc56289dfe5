"""The limits on a campaign file, and what every kind is reduced to before its values are read."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import partial

from adalloc.errors import FieldErrors, InputError
from adalloc.formats.files.cells import DAY_ZERO
from adalloc.formats.files.columns import field_named, is_set_aside
from adalloc.formats.files.hints import is_result, objection
from adalloc.formats.files.words import is_blank
from adalloc.text import quoted, squashed

# Each is checked by counting, before the file is unpacked.
MAX_BYTES = 64 << 20
MAX_CAMPAIGNS = 200_000
MAX_VALUES = 8_000_000
MAX_COLUMNS = 16_384  # as in Excel
log = logging.getLogger(__name__)

_ERRORS_SHOWN = 1000
_TOTALS = {"goal", "budget", "total_budget", "total_impressions", "advertiser_total_budget"}
_DELIVERED = ("totalimpressions", "totalclicks", "ctr")  # in a report, these are not terms


def at_most(limit: int, count: int, what: str, place: str) -> None:
    if count > limit:
        raise InputError(f"{place} has more than {limit:,} {what}, the limit for a campaign file")


@dataclass(frozen=True)
class Unreadable:
    """Stands in for a cell whose value is lost, so that it is not taken for a blank."""

    cause: str


@dataclass
class FileEntry:
    """One campaign as written: its values by field, without the blanks."""

    number: int
    place: str  # "row 7"
    labels: dict[str, str]  # by field: "column B (Daily Budget)"
    values: dict[str, object]

    def fill(self, fields: Iterable[str | None], cells: Iterable[object]) -> None:
        pairs = zip(fields, cells, strict=False)
        self.values = {name: cell for name, cell in pairs if name and not is_blank(cell, name)}


@dataclass
class FileDraft:
    """A file's entries, and everything found wrong with them so far."""

    file: str
    decimal_mark: str | None = None  # the usual one for this kind of file
    day_zero: date = DAY_ZERO  # from which its serial dates count
    has_rows: bool = False  # as a spreadsheet has, and so perhaps totals
    is_from_ad_manager: bool = False
    entries: list[FileEntry] = field(default_factory=list)
    _errors: list[tuple[int, str]] = field(default_factory=list)
    _causes: list[tuple[str | None, str]] = field(default_factory=list)
    ignored: dict[str, None] = field(default_factory=dict)

    def reject(self, entry: FileEntry, name: str | None, cause: str) -> None:
        """Note an error in one field of an entry, or with no `name`, in the entry as a whole."""
        place = f"{entry.place}, {entry.labels.get(name, name)}" if name else entry.place
        self._errors.append((entry.number, f"{self.file}, {place}: {cause}"))
        self._causes.append((name, cause))

    def match_headers(
        self,
        entry: FileEntry,
        headers: Sequence[str],
        labels: Sequence[str],
        column: Callable[[int], Iterable[object]],
    ) -> list[str | None]:
        """The field, if any, of each header. `entry` keeps the labels; `column` gives the cells."""
        fields = list(map(field_named, headers))
        unknown = [header for header, name in zip(headers, fields, strict=True) if not name]
        has_own_id, has_results = "id" in fields, "ctr" in fields or any(map(is_result, unknown))
        is_line_items = {"cost_type", "rate"} <= {*fields} or (
            "line_item_id" in fields and not has_own_id
        )
        self.is_from_ad_manager |= is_line_items
        objection_to = partial(
            objection,
            is_line_items=is_line_items,
            is_report=is_line_items and ("goal" in fields or has_results),
            has_total=not _TOTALS.isdisjoint(fields),
        )
        for at, (header, label) in enumerate(zip(headers, labels, strict=True)):
            name = fields[at]
            is_delivered = is_line_items and has_results and squashed(header) in _DELIVERED
            if name == "line_item_id":
                name = None if has_own_id else "id"
            elif is_delivered or (name == "budget" and "budget_type" not in fields):
                name = None
            if name in entry.labels and name != "name":  # which is only shown: the first will do
                self.reject(entry, label, f"{name} is already given by {entry.labels[name]}")
            elif name and name not in entry.labels:
                entry.labels[name], fields[at] = label, name
                continue
            elif not is_set_aside(header):
                if hint := objection_to(header, column(at)):
                    advice = f"{hint} To have it ignored, start its name with #"
                    self.reject(entry, label, f"{quoted(header)} is not a field; {advice}")
                else:
                    self.ignored[label] = None
            fields[at] = None
        return fields

    def finish(self) -> None:
        """Raise one InputError that lists every error, in the file's order."""
        errors = [message for _, message in sorted(self._errors, key=lambda error: error[0])]
        if (count := len(errors)) > 1:
            errors = [f"{self.file} has {count:,} errors:", *errors[:_ERRORS_SHOWN]]
        if count > _ERRORS_SHOWN:
            errors.append(f"and {count - _ERRORS_SHOWN:,} more")
        if errors:
            raise FieldErrors("\n  ".join(errors), self._causes)
        if self.ignored:
            log.warning("%s: ignoring %s", self.file, ", ".join(self.ignored))
