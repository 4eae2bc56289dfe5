"""A campaign's `targeting`, as one line of text or as a table."""

import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any

from adalloc.formats.files.clauses import alternatives, clauses, quote, table_in, unquote
from adalloc.model.campaign import Targeting
from adalloc.model.event import attribute_text
from adalloc.text import quoted

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_CYCLES = {"hours": 24, "weekdays": 7}
_SECTIONS = ("include", "exclude", *_CYCLES)
_DASH = re.compile("[-–]")
_HOUR = re.compile(r"([01]?\d|2[0-4])(?::00)?")
_NEARLY_SCHEDULE = {"hour": "hours", "weekday": "weekdays", "day": "weekdays", "days": "weekdays"}

# One rule: its section, its attribute (or "" in a schedule), and its values.
_Rule = tuple[str, str, Sequence[Any]]


def read_targeting(value: object) -> Targeting:
    """Raises ValueError with the cause."""
    value = table_in(value)
    if not isinstance(value, str | dict):
        raise ValueError(f"{quoted(value)} is neither a table nor text like country=DE|FR")
    sections: dict[str, dict[str, Sequence[Any]]] = {name: {} for name in _SECTIONS}
    for section, name, values in _of_text(value) if isinstance(value, str) else _of_table(value):
        if not values:
            raise ValueError(f"{quoted(name or section)} leaves no value to match")
        if name in sections[section]:
            raise ValueError(f"{quoted(name or section)} is given twice: list its values together")
        sections[section][name] = values
    schedule = {name: sections.pop(name).get("", ()) for name in _CYCLES}
    return Targeting.model_validate(sections | schedule)


def targeting_text(targeting: Targeting) -> str:
    parts = []
    for sign, table in (("=", targeting.include), ("!=", targeting.exclude)):
        for name, values in table.items():
            reserved = name.lower() in (*_CYCLES, *_NEARLY_SCHEDULE)
            label = f'"{name}"' if reserved else quote(name)
            parts.append(f"{label}{sign}{'|'.join(map(quote, values))}")
    parts += [f"{name}={'|'.join(spans)}" for name, spans in _schedule(targeting).items()]
    return "; ".join(parts)


def targeting_table(targeting: Targeting) -> dict[str, object]:
    tables = {"include": targeting.include, "exclude": targeting.exclude}
    return {name: part for name, part in (*tables.items(), *_schedule(targeting).items()) if part}


def _of_text(text: str) -> Iterator[_Rule]:
    for name, negated, value in clauses(text):
        if (section := name.lower()) in _CYCLES:
            chosen = _times(section, value)
            others = [each for each in range(_CYCLES[section]) if each not in chosen]
            yield section, "", others if negated else chosen
        elif section in _NEARLY_SCHEDULE and _DASH.search(value):
            raise ValueError(
                f'did you mean {_NEARLY_SCHEDULE[section]}? For an attribute, write "{name}"'
            )
        else:
            yield "exclude" if negated else "include", unquote(name), alternatives(value)


def _of_table(table: dict[str, Any]) -> Iterator[_Rule]:
    for key, value in table.items():
        if key in _CYCLES:
            if times := _times(key, value):
                yield key, "", times
        elif key not in _SECTIONS:
            yield "include", key, _values(key, value)
        elif isinstance(value, dict):
            yield from ((key, name, _values(name, values)) for name, values in value.items())
        else:
            raise ValueError(f"{key} must be a table of attributes and their values")


def _values(name: str, value: object) -> list[str]:
    texts = []
    for each in value if isinstance(value, list) else [value]:
        if not isinstance(each, str | int | Decimal):
            raise ValueError(f"{quoted(name)} must be a value or a list, not {quoted(each)}")
        texts.append(attribute_text(float(each) if isinstance(each, Decimal) else each))
    return texts


def _times(section: str, value: object) -> list[int]:
    """The hours or weekdays in a text, a number, or a list of either."""
    if isinstance(value, list):
        return [time for each in value for time in _times(section, each)]
    if isinstance(value, str):
        read = _hours if section == "hours" else _weekdays
        return [time for span in alternatives(value) for time in read(span)]
    if type(value) is not int or value not in range(_CYCLES[section]):
        raise ValueError(f"{section} run from 0 to {_CYCLES[section] - 1}, not {quoted(value)}")
    return [value]


def _hours(span: str) -> list[int]:
    """List the hours of a span. 9-17 ends at 17:00, so it leaves hour 17 out."""
    ends = [int(hour[1]) for end in _DASH.split(span) if (hour := _HOUR.fullmatch(end.strip()))]
    if len(ends) == len(_DASH.split(span)) and ends[0] < 24:
        if len(ends) == 1:
            return ends
        if len(ends) == 2 and ends[0] != ends[1]:
            return _around(ends[0], ends[1] - 1, 24)
    raise ValueError(f"{quoted(span)} is not an hour from 0 to 23, or whole hours like 9-17")


def _weekdays(span: str) -> list[int]:
    ends = [end.strip().lower() for end in _DASH.split(span)]
    days = [n for end in ends for n, day in enumerate(_DAYS) if end[1:] and day.startswith(end)]
    if len(days) != len(ends) or len(days) > 2:
        raise ValueError(f"{quoted(span)} is not a weekday like sat, or a range like mon-fri")
    return _around(days[0], days[-1], 7)


def _around(first: int, last: int, cycle: int) -> list[int]:
    return [(first + step) % cycle for step in range((last - first) % cycle + 1)]


def _schedule(targeting: Targeting) -> dict[str, list[str]]:
    hours = [f"{first}-{last + 1}" for first, last in _runs(targeting.hours)]
    weekdays = [
        "-".join(_DAYS[day][:3] for day in sorted(set(run))) for run in _runs(targeting.weekdays)
    ]
    return {name: spans for name, spans in (("hours", hours), ("weekdays", weekdays)) if spans}


def _runs(numbers: Sequence[int]) -> list[tuple[int, int]]:
    """The first and last of each stretch of consecutive numbers."""
    runs: list[tuple[int, int]] = []
    for number in numbers:
        first = runs.pop()[0] if runs and runs[-1][1] == number - 1 else number
        runs.append((first, number))
    return runs
