"""Make many records from a column for each field, and the other way round.

Naming each column is as safe as naming each record's arguments, and takes no time per record.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import chain, repeat
from types import SimpleNamespace
from typing import Any, TypeVar

from msgspec import Struct
from msgspec.structs import astuple, fields

Record = TypeVar("Record", bound=Struct)


def from_columns(kind: type[Record], /, **columns: Iterable[Any]) -> Iterator[Record]:
    """There are as many records as the shortest column has entries. Other fields have defaults."""
    defaults = _defaults(kind, *columns)
    return map(kind, *(columns[n] if n in columns else repeat(each) for n, each in defaults))


def to_columns(kind: type[Record], records: Sequence[Record]) -> SimpleNamespace:
    """Return a list for each field. One pass over the records costs less than a pass for each."""
    values, names = list(chain.from_iterable(map(astuple, records))), kind.__struct_fields__
    return SimpleNamespace(**{name: values[at :: len(names)] for at, name in enumerate(names)})


@cache
def _defaults(kind: type[Struct], *given: str) -> list[tuple[str, Any]]:
    """Return the name and default of each field, up to the last that is given."""
    kind(**dict.fromkeys(given))  # it raises TypeError for a name that is unknown or missing
    last = max(map(kind.__struct_fields__.index, given))
    return [(each.name, each.default) for each in fields(kind)[: last + 1]]
