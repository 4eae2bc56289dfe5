"""Read the calendar: the days and hours that an operator knows to be unusual."""

import re
import tomllib
from datetime import date, datetime, time
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from adalloc.errors import InputError
from adalloc.formats.files.encodings import decode_text
from adalloc.model.calendar import NO_OCCASIONS, Calendar, Occasion
from adalloc.model.campaign import Zone
from adalloc.model.periods import span_of
from adalloc.text import printable

_MOST_BYTES, _MOST_OCCASIONS = 1 << 20, 1000
_WITHOUT_SECONDS = re.compile(
    r"(\b(?:start|end)[ \t]*=[ \t]*(?:\d{4}-\d\d-\d\d[Tt ])?\d\d:\d\d)(?![:\d])", re.ASCII
)


class _Entry(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    start: datetime | date
    end: datetime | date | None = None
    factor: Annotated[float, Field(ge=0.01, le=100)] | None = None
    timezone: Zone | None = None
    note: str = ""


class _File(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    version: Annotated[int, Field(ge=1, le=1)] = 1
    timezone: Zone = "UTC"
    occasions: Annotated[list[Any], Field(max_length=_MOST_OCCASIONS)] = []


def read_calendar(path: Path | str | None) -> Calendar:
    """Read a TOML calendar, or return an empty one for None. Raises an InputError that lists every
    error."""
    if path is None:
        return NO_OCCASIONS
    document, zone, occasions = _document(Path(path)), "UTC", []
    faults: dict[str, str] = {}
    try:
        zone = _File.model_validate(document).timezone
    except ValidationError as error:
        faults |= _faults(error)
    entries = document.get("occasions")
    for number, fields in enumerate(entries[:_MOST_OCCASIONS] if type(entries) is list else [], 1):
        try:
            entry = _Entry.model_validate(fields)
            start, end = span_of(entry.start, entry.end or entry.start, entry.timezone or zone)
        except ValidationError as error:
            faults |= _faults(error, f"occasion {number}")
            continue
        if end <= start:
            faults[f"occasion {number}"] = "it needs an end that is after its start"
        occasions.append(Occasion(start, end, entry.factor))
    if faults:
        raise InputError("\n".join(f"{path}: {place}: {cause}" for place, cause in faults.items()))
    return Calendar(tuple(occasions))


def _document(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
        if len(data) > _MOST_BYTES:
            raise InputError(f"{path} is over {_MOST_BYTES >> 20} MiB, the limit for a calendar")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    # TOML refuses a time without seconds. With them it parses, and is judged like any other value.
    text = _WITHOUT_SECONDS.sub(r"\1:00", decode_text(data, str(path)))
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None


def _faults(error: ValidationError, *within: str) -> dict[str, str]:
    """By place: the cause of each of pydantic's errors, in the file's own words."""
    faults = {}
    for each in error.errors():
        field, value = tuple(map(str, each["loc"][:1])), each["input"]
        cause = each["msg"].removeprefix("Value error, ")
        match field:
            case _ if each["type"] == "extra_forbidden":
                cause = "there is no such field"
            case _ if each["type"] in ("missing", "too_long"):
                pass
            case ("start" | "end",) if isinstance(value, time):
                cause = f"a time needs its date: 2026-12-24T{value:%H:%M:%S}"
            case ("start" | "end",):
                cause = "write a date or a time without quotes: 2026-12-24"
            case ("factor",):
                cause = "write a number from 0.01 to 100, without quotes"
            case ("version",) if each["type"] == "less_than_equal":
                cause = "this adalloc reads version 1 of a calendar: upgrade adalloc"
            case ("version",):
                cause = "write the number 1, without quotes"
            case () | ("occasions",):
                cause = "write each occasion as a table, under a line [[occasions]]"
        faults[printable(", ".join([*within, *field]))] = cause
    return faults
