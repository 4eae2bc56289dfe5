"""`adalloc replay`: compare allocators on a log."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from adalloc.cli.options import INPUT, AsJson, Encoding, with_settings
from adalloc.cli.terminal import complain, figure, print_json, reading, report_problems, show, table
from adalloc.files.output import replacing
from adalloc.files.problems import Problems
from adalloc.model.money import display_amount
from adalloc.settings import Settings

if TYPE_CHECKING:
    from rich.table import Table

    from adalloc.model.campaign import Campaign
    from adalloc.replay import Replay, RunResult
    from adalloc.replay.compare import Watcher


@with_settings("allocator", "seed", "sample_size", "duplicate_window", *INPUT)
def replay(
    settings: Settings,
    campaigns: Annotated[Path, typer.Option(help="Campaign file.")],
    events: Annotated[list[Path], typer.Option(help="Log; repeat for several, or - for stdin.")],
    more_events: Annotated[list[Path] | None, typer.Argument(hidden=True)] = None,
    history: Annotated[list[Path] | None, typer.Option(help="Earlier log to learn from.")] = None,
    decisions: Annotated[
        Path | None,
        typer.Option(help="Write the first allocator's decisions here, and the others' beside it."),
    ] = None,
    optimum: Annotated[bool, typer.Option(help="Solve for the offline optimum.")] = True,
    encoding: Encoding = None,
    as_json: AsJson = False,
) -> None:
    """Run allocators, as in --allocator A,B, over a log and compare them with hindsight."""
    from adalloc import replay as simulation
    from adalloc.files.campaigns import read_campaigns
    from adalloc.files.logs import read_log

    booked = read_campaigns(campaigns, encoding)
    logs, earlier = [*events, *(more_events or [])], history or []  # --events day-*.jsonl
    allocators = list(dict.fromkeys(each.strip() for each in settings.allocator.split(",")))
    problems = Problems()
    with ExitStack() as stack:
        progress = stack.enter_context(reading("Replaying", [*logs, *earlier]))
        log, past = (
            read_log(
                paths,
                format=settings.input_format,
                currency=settings.currency,
                problems=problems,
                progress=progress,
            )
            for paths in (logs, earlier)
        )
        watchers = []
        if decisions:
            inputs = [campaigns, *logs, *earlier]
            watchers.append(_decision_writer(decisions, allocators, booked, inputs, stack))
        result = simulation.replay(
            booked,
            log,
            past,
            allocators,
            seed=settings.seed,
            optimum=optimum,
            sample_size=settings.sample_size,
            duplicate_window=settings.duplicate_window,
            watchers=watchers,
        )
        _report_input(result, problems)
    if as_json:
        skipped = {"invalid": problems.count, "duplicates": result.duplicates}
        notes = {**skipped, "unknown_bids": result.unknown_bids, "optimum_gap": result.optimum_gap}
        print_json({"runs": [_as_dict(run) | notes for run in result.runs]})
    else:
        show(comparison(result.runs))


def comparison(runs: "Sequence[RunResult]") -> "Table":
    headers = ["allocator", "value", "of optimum", "fill", "pacing error"]
    rows = [
        [
            *(run.allocator, display_amount(run.value_micros), figure(run.ratio, ".2%")),
            *(f"{run.fill:.1%}", f"{run.pacing_error:.3f}"),
        ]
        for run in runs
    ]
    if any(run.shortfall_impressions for run in runs):
        headers.append("shortfall")
        for row, run in zip(rows, runs, strict=True):
            row.append(f"{run.shortfall_impressions:,}")
    if any(run.penalty_micros or run.value_micros != run.revenue_micros for run in runs):
        headers += ["revenue", "penalty"]
        for row, run in zip(rows, runs, strict=True):
            row += map(display_amount, (run.revenue_micros, run.penalty_micros))
    if runs[0].optimum_micros is not None:
        rows.append(["offline optimum", display_amount(runs[0].optimum_micros)])
    return table(headers, rows)


def _as_dict(run: "RunResult") -> dict[str, object]:
    return {name: getattr(run, name) for name in run.__struct_fields__}


def _decision_writer(
    path: Path,
    allocators: list[str],
    campaigns: "list[Campaign]",
    inputs: list[Path],
    stack: ExitStack,
) -> "Watcher":
    from adalloc.engine.encode import DecisionEncoder
    from adalloc.model.catalog import Catalog

    names = (re.sub(r"[^\w.-]", "_", spec) for spec in allocators[1:])
    paths = [path, *(path.with_name(f"{path.stem}.{name}{path.suffix}") for name in names)]
    files = [stack.enter_context(replacing(each, inputs)) for each in paths]
    encoder = DecisionEncoder(Catalog(campaigns))
    return lambda place, _, part, outcome: files[place].writelines(
        [encoder.lines(part.arrivals.ids, outcome)]
    )


def _report_input(result: "Replay", problems: Problems) -> None:
    from adalloc.errors import InputError

    report_problems(problems)
    if problems.count and not result.runs[0].events:
        raise InputError("the log holds no valid event")
    for count, what in (
        (result.duplicates, "events that repeat an id"),
        (result.unknown_bids, "bids for campaigns that are not in the campaign file"),
        (result.history_ignored, "events of the history that are not before the log's first"),
    ):
        if count:
            complain(f"ignored {count:,} {what}")
