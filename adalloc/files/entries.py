"""What every kind of campaign file is reduced to before its values are read."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, field

from adalloc.errors import InputError
from adalloc.files.columns import field_meant, field_named
from adalloc.text import quoted

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Unreadable:
    """Stands in for a cell whose value is lost, so that it is not taken for a blank."""

    cause: str


@dataclass
class Entry:
    """One campaign as written: its values by field, without the blanks."""

    number: int
    place: str  # "row 7"
    labels: dict[str, str]  # by field: "column B (Daily Budget)"
    values: dict[str, object]


@dataclass
class Draft:
    """A file's entries, and everything found wrong with them so far."""

    file: str
    decimal_mark: str | None = None  # the usual one for this kind of file
    entries: list[Entry] = field(default_factory=list)
    _errors: list[tuple[int, str]] = field(default_factory=list)
    _ignored: dict[str, None] = field(default_factory=dict)

    def reject(self, entry: Entry, name: str | None, cause: str) -> None:
        """Note an error in one field of an entry, or with no `name`, in the entry as a whole."""
        place = f"{entry.place}, {entry.labels.get(name, name)}" if name else entry.place
        self._errors.append((entry.number, f"{self.file}, {place}: {cause}"))

    def match_headers(self, entry: Entry, headers: Iterable[tuple[str, str]]) -> list[str | None]:
        """The field, if any, of each header. Headers come with labels, which `entry` keeps."""
        fields: list[str | None] = []
        for header, label in headers:
            name = field_named(header)
            if name == "name" and name in entry.labels:  # only shown, so the first will do
                self._ignored[label] = name = None
            elif name in entry.labels:
                self.reject(entry, label, f"{name} is already given by {entry.labels[name]}")
                name = None
            elif name:
                entry.labels[name] = label
            elif meant := field_meant(header):
                advice = f"did you mean {meant}? To have it ignored, start its name with #"
                self.reject(entry, label, f"{quoted(header)} is not a field; {advice}")
            elif not header.startswith(("#", "_")):
                self._ignored[label] = None
            fields.append(name)
        return fields

    def finish(self) -> None:
        """Raise one InputError that lists every error, in the file's order."""
        errors = [message for _, message in sorted(self._errors, key=lambda error: error[0])]
        if len(errors) > 1:
            errors.insert(0, f"{self.file} has {len(errors)} errors:")
        if errors:
            raise InputError("\n  ".join(errors))
        if self._ignored:
            log.warning("%s: ignoring %s", self.file, ", ".join(self._ignored))
