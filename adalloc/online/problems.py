"""The problems by name, and their files: JSON Lines, with the setup and then an arrival a line."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Generic, NamedTuple, Protocol, TypeVar

import msgspec
import numpy as np

from adalloc.errors import InputError
from adalloc.online import (
    dag,
    dag_flow,
    facility_location,
    load_balancing,
    packing,
    posted_prices,
    routing,
    steiner_tree,
)
from adalloc.online.checks import Record, distinct
from adalloc.online.comparison import Comparison
from adalloc.online.objectives import Item
from adalloc.online.plane import Client

MOST_ARRIVALS = 5_000_000  # all are held in memory, and `count` makes it easy to ask for more

Arrival = TypeVar("Arrival")
Checked = TypeVar("Checked", contravariant=True)
Options = TypeVar("Options", bound=Record)


class Setup(Protocol[Checked]):
    def check(self, arrival: Checked, /) -> None:
        """Raise InputError if the arrival names something that the setup lacks."""


class _Order(Record, frozen=True):
    seed: Annotated[int, msgspec.Meta(ge=0)] = 0
    shuffle: bool = False


class _Role(Record, frozen=True):
    sample: bool = False
    count: Annotated[int, msgspec.Meta(ge=1)] = 1


@dataclass(frozen=True)
class Instance(Generic[Arrival]):
    setup: Setup[Arrival]
    sample: list[Arrival]
    arrivals: list[Arrival]
    lines: list[int]  # where each arrival stands in the file
    rng: np.random.Generator


def read(path: Path, setup_type: type[Any], arrival_type: type[Arrival]) -> Instance[Arrival]:
    """Read and check a whole file. Any fault is an InputError that names the line."""
    rows = [(number, line) for number, line in enumerate(_lines(path), 1) if line.strip()]
    if not rows:
        raise InputError(f"{path} is empty; its first line must hold the setup")
    with _blame(f"{path}, line {rows[0][0]} (the setup)"):
        order, setup = _parse(rows[0][1], _Order, setup_type)

    sample: list[Arrival] = []
    numbered: list[tuple[int, Arrival]] = []
    for number, line in rows[1:]:
        with _blame(f"{path}, line {number}"):
            role, arrival = _parse(line, _Role, arrival_type)
            setup.check(arrival)
            if len(sample) + len(numbered) + role.count > MOST_ARRIVALS:
                raise InputError(f"the file holds more than {MOST_ARRIVALS:,} arrivals")
        if role.sample:
            sample += [arrival] * role.count
        else:
            numbered += [(number, arrival)] * role.count
    if not numbered:
        raise InputError(f"{path} has no arrivals to decide, only the setup and any sample")

    rng = np.random.default_rng(order.seed)
    if order.shuffle:
        numbered = [numbered[place] for place in rng.permutation(len(numbered))]
    arrivals = [arrival for _, arrival in numbered]
    return Instance(setup, sample, arrivals, [number for number, _ in numbered], rng)


def _lines(path: Path) -> list[str]:
    try:
        data = path.read_bytes()
        return re.split(r"\r\n|\r|\n", data.decode(json.detect_encoding(data)))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: not Unicode text; save it as UTF-8") from error


def _parse(line: str, options: type[Options], record: type[Arrival]) -> tuple[Options, Arrival]:
    """Split a line into the fields that every problem shares and the problem's own record."""
    fields = json.loads(line, object_pairs_hook=_without_repeats, parse_float=_number)
    if not isinstance(fields, dict):
        raise InputError("expected one JSON object")
    shared = {name: fields.pop(name) for name in options.__struct_fields__ if name in fields}
    return msgspec.convert(shared, options), msgspec.convert(fields, record)


def _number(text: str) -> float:
    """Data frames write a count of 2 as 2.0."""
    number = float(text)
    return int(number) if number.is_integer() else number


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        distinct("the key", (key for key, _ in pairs))
    return fields


@contextmanager
def _blame(place: str) -> Iterator[None]:
    try:
        yield
    except json.JSONDecodeError as error:
        cause = f"{error.msg} at column {error.colno}; each line must be one whole JSON object"
        raise InputError(f"{place}: {cause}") from error
    except (InputError, msgspec.ValidationError, ValueError, RecursionError) as error:
        raise InputError(f"{place}: {error}") from error


class OnlineProblem(NamedTuple):
    setup: type[Any]
    arrival: type[Any]
    compare: Callable[..., Comparison]  # from a setup, a sample, the arrivals and a generator


PROBLEMS = {
    "load-balancing": OnlineProblem(
        load_balancing.Cluster, load_balancing.Job, load_balancing.compare
    ),
    "dag-flow": OnlineProblem(dag.Graph, dag.Impression, dag_flow.compare),
    "packing": OnlineProblem(packing.Budgets, Item, packing.compare),
    "routing": OnlineProblem(routing.Network, routing.Request, routing.compare),
    "posted-prices": OnlineProblem(
        posted_prices.Market, posted_prices.Bidder, posted_prices.compare
    ),
    "facility-location": OnlineProblem(facility_location.Costs, Client, facility_location.compare),
    "steiner-tree": OnlineProblem(steiner_tree.Origin, Client, steiner_tree.compare),
}


def solve_file(name: str, path: Path) -> tuple[Instance[Any], Comparison]:
    problem = PROBLEMS[name]
    instance = read(path, problem.setup, problem.arrival)
    comparison = problem.compare(instance.setup, instance.sample, instance.arrivals, instance.rng)
    return instance, comparison
