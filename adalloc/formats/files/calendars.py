"""Read the calendar: the days and hours that an operator knows to be unusual."""

import tomllib
from datetime import date, datetime
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from adalloc.errors import InputError
from adalloc.formats.files.encodings import decode_text
from adalloc.model.calendar import NO_OCCASIONS, Calendar, Occasion
from adalloc.model.campaign import Zone
from adalloc.model.periods import span_of
from adalloc.text import printable

_MOST_BYTES, _MOST_OCCASIONS = 1 << 20, 1000


class _Entry(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    start: datetime | date
    end: datetime | date | None = None
    factor: Annotated[float, Field(ge=0.01, le=100)] | None = None
    timezone: Zone | None = None
    note: str = ""


class _File(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    version: Literal[1] = 1
    timezone: Zone = "UTC"
    occasions: Annotated[list[_Entry], Field(max_length=_MOST_OCCASIONS)] = []


def read_calendar(path: Path | str | None) -> Calendar:
    """Read a TOML calendar, or return an empty one for None. Raises an InputError that lists every
    error."""
    if path is None:
        return NO_OCCASIONS
    try:
        file = _File.model_validate(_document(Path(path)))
    except ValidationError as error:
        faults = dict(_fault(each["loc"], each["msg"]) for each in error.errors())
        raise InputError("\n".join(f"{path}: {at}: {why}" for at, why in faults.items())) from None
    occasions = []
    for number, entry in enumerate(file.occasions, 1):
        start, end = span_of(entry.start, entry.end or entry.start, entry.timezone or file.timezone)
        if end <= start:
            raise InputError(f"{path}: occasion {number}: it needs an end that is after its start")
        occasions.append(Occasion(start, end, entry.factor))
    return Calendar(tuple(occasions))


def _document(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
        if len(data) > _MOST_BYTES:
            raise InputError(f"{path} is over {_MOST_BYTES >> 20} MiB, the limit for a calendar")
        return tomllib.loads(decode_text(data, str(path)))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None


def _fault(place: tuple[int | str, ...], cause: str) -> tuple[str, str]:
    """The place and the cause of one of pydantic's errors, in the file's own words."""
    match place:
        case ("occasions", int(at), "start" | "end" as field, _):
            return (
                f"occasion {at + 1}, {field}",
                "write a date or a time without quotes: 2026-12-24",
            )
        case ("occasions", int(at), *field):
            where = ", ".join([f"occasion {at + 1}", *map(str, field[:1])])
        case ("version",):
            return "version", "this adalloc reads version 1 of a calendar: upgrade adalloc"
        case _:
            where = str(place[0])
    cause = cause.replace("Extra inputs are not permitted", "there is no such field")
    return printable(where), cause.removeprefix("Value error, ")
