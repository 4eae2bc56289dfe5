"""The small parts of a bid request. Most recur, so what is made of them is remembered."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar, cast

from msgspec import Raw

from adalloc.model.creative import host_of

Text = str | int | None  # exchanges send numbers where the specification asks for strings
Loose = str | int | float | bool | None  # for a field that must not make a request invalid
List = tuple[str | int, ...] | str | None
Function = TypeVar("Function", bound=Callable[..., Any])

ABSENT = Raw(b"null")
LONGEST_REMEMBERED = 8192  # bytes of a request, which with the next bounds the memory
_MOST_REMEMBERED = 2048
_caches: list[Any] = []


def remembered(function: Function) -> Function:
    """For one whose result nobody changes."""
    _caches.append(lru_cache(_MOST_REMEMBERED)(function))
    return cast(Function, _caches[-1])


def forget() -> None:
    for each in _caches:
        each.cache_clear()


@remembered
def items(*sources: List) -> tuple[str, ...]:
    """The distinct items of some lists, each of which may be a text with commas."""
    lists = (each.split(",") if isinstance(each, str) else each for each in sources if each)
    found = (str(item).strip() for each in lists for item in each)
    return tuple(item for item in dict.fromkeys(found) if item)


def domains(source: List) -> tuple[str, ...]:
    return tuple(host_of(each).removeprefix("www.") for each in items(source))


def present(attributes: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in attributes.items() if value or value == 0}
