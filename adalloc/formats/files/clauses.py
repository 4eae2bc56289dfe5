"""The syntax of a cell that holds a table: `name=value; name!=value|value`, or JSON."""

import json
import re
from collections import Counter
from decimal import Decimal
from typing import Any, NamedTuple

from adalloc.text import quoted

_STRING = r'"(?:[^"\\]|\\.)*+"'
_CLAUSE = re.compile(rf'\s*+({_STRING}|[^"=]+?)\s*+(!?=)(.*)', re.DOTALL)
_PLAIN = re.compile(r"""[^\s;|,="'!{<>](?:[^;|,="]*[^\s;|,="!<>])?""")


class Clause(NamedTuple):
    """The parts as written, with any quotes."""

    name: str
    negated: bool
    value: str


def clauses(text: str) -> list[Clause]:
    found = []
    for part in _split(text, ";\r\n"):
        match = _CLAUSE.fullmatch(part)
        if not match or match[1].endswith(("<", ">")):
            raise ValueError(f"{quoted(part)} is not of the form name=value")
        found.append(Clause(match[1], match[2] == "!=", match[3].strip()))
    return found


def alternatives(value: str) -> list[str]:
    """The values of `DE|FR` or `DE, FR`."""
    return [unquote(part) for part in _split(value, "|,")]


def unquote(text: str) -> str:
    if re.fullmatch(_STRING, text):
        return str(load_json(text))
    if "=" in text or '"' in text:
        raise ValueError(
            f'cannot read {quoted(text)}: put ; between clauses, and "quotes" around a whole value'
        )
    return text.replace("\xa0", " ")  # pasted from a page, it would look right and never match


def quote(text: str) -> str:
    """The text, in quotes if it would otherwise be read as syntax."""
    plain = _PLAIN.fullmatch(text) and text.isprintable()
    return text if plain else json.dumps(text, ensure_ascii=False)


def table_in(value: object) -> object:
    """The table that a cell holds as JSON, or else the value as it was."""
    if isinstance(value, str) and value.lstrip().startswith("{"):
        return load_json(value)
    return value


def load_json(text: str) -> Any:
    """JSON with exact decimals, in which a repeated key is an error and not an overwrite."""
    try:
        return json.loads(text, parse_float=Decimal, object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise ValueError(f"not valid JSON: {error}") from None
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None


def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table = dict(pairs)
    if len(table) < len(pairs):
        name = Counter(name for name, _ in pairs).most_common(1)[0][0]
        raise ValueError(f"{quoted(name)} is given twice")
    return table


def _split(text: str, separators: str) -> list[str]:
    parts = re.findall(rf"(?:{_STRING}|[^{separators}])++", text)
    return [part.strip() for part in parts if part.strip()]
