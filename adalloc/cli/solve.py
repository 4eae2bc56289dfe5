"""`adalloc solve`: one of the papers' other online problems, read from a file."""

from __future__ import annotations

import json
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich import box
from rich.console import Console
from rich.table import Column, Table

if TYPE_CHECKING:
    from adalloc.online.comparison import Comparison, Figure


class ProblemName(StrEnum):
    LOAD_BALANCING = "load-balancing"
    DAG_FLOW = "dag-flow"
    PACKING = "packing"
    ROUTING = "routing"
    POSTED_PRICES = "posted-prices"
    FACILITY_LOCATION = "facility-location"
    STEINER_TREE = "steiner-tree"


def solve(
    name: Annotated[
        ProblemName, typer.Argument(metavar="NAME", help=f"One of {', '.join(ProblemName)}.")
    ],
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="JSON Lines: the setup, then one arrival a line.")
    ],
    as_json: Annotated[
        bool, typer.Option("--json", help="Print JSON, with every decision.")
    ] = False,
) -> None:
    """Solve an online problem with a sample, beside a baseline and the offline optimum."""
    from adalloc.online.problems import solve_file

    instance, comparison = solve_file(name, file)
    arrivals, sample = len(instance.arrivals), len(instance.sample)
    if as_json:
        counts = {"problem": name, "arrivals": arrivals, "sample": sample}
        typer.echo(json.dumps(counts | _document(comparison, instance.lines)))
    else:
        typer.echo(
            f"{name}: {arrivals:,} arrivals, sample of {sample:,}; {comparison.better} is better"
        )
        Console(highlight=False).print(_table(comparison))


def _table(comparison: Comparison) -> Table:
    numbers = (Column(header, justify="right") for header in (comparison.measure, "ratio"))
    table = Table("", "method", *numbers, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for role, figure in (
        ("result", comparison.result),
        *(("", other) for other in comparison.others),
        ("baseline", comparison.baseline),
        ("offline", comparison.offline),
    ):
        ratio = comparison.ratio(figure)
        value = f"{figure.value:,.1f}" if figure.value >= 100 else f"{figure.value:.4g}"
        table.add_row(role, figure.method, value, "-" if ratio is None else f"{ratio:.3f}")
    return table


def _document(comparison: Comparison, lines: list[int]) -> dict[str, Any]:
    from msgspec import to_builtins

    def described(figure: Figure) -> dict[str, Any]:
        return {**figure._asdict(), "ratio": comparison.ratio(figure)}

    return {
        "measure": comparison.measure,
        "better": comparison.better,
        "result": described(comparison.result),
        "baseline": described(comparison.baseline),
        "offline": described(comparison.offline),
        "others": [described(figure) for figure in comparison.others],
        "decisions": [
            {"line": line, "decision": decision}
            for line, decision in zip(lines, to_builtins(comparison.decisions), strict=True)
        ],
    }
