"""`adalloc replay`: compare allocators, or two campaign files, on a log."""

import gc
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryFile
from typing import TYPE_CHECKING, Annotated

import typer
from msgspec.structs import asdict

from adalloc.cli.options import BILLING, INPUT, LOGS, AsJson, Encoding, with_settings
from adalloc.cli.replay_outputs import (
    Outputs,
    show_comparison,
    show_what_if,
    write_csv,
    write_report,
)
from adalloc.cli.terminal import complain, print_json, reading, report_problems
from adalloc.errors import InputError
from adalloc.formats.files.problems import Problems
from adalloc.settings import Settings

if TYPE_CHECKING:
    from adalloc.model.arrivals import Arrivals
    from adalloc.monitor.attributes import AttributeSurvey
    from adalloc.replay import Replay
    from adalloc.replay.compare import Watcher
    from adalloc.replay.report.troubles import Troubles

_SCENARIOS = ("base", "what-if")


@with_settings(
    "facts_attributes",
    "allocator",
    "seed",
    "sample_size",
    "duplicate_window",
    "calendar",
    *BILLING,
    "repeat_click_seconds",
    "click_credit_days",
    *INPUT,
    *LOGS,
)
def replay(
    settings: Settings,
    campaigns: Annotated[Path, typer.Option(help="Campaign file.")],
    events: Annotated[list[Path], typer.Option(help="Log; repeat for several, or - for stdin.")],
    more_events: Annotated[list[Path] | None, typer.Argument(metavar="LOG", hidden=True)] = None,
    history: Annotated[list[Path] | None, typer.Option(help="Earlier log to learn from.")] = None,
    what_if: Annotated[
        Path | None, typer.Option(help="Another campaign file, to compare on the same log.")
    ] = None,
    decisions: Annotated[
        Path | None,
        typer.Option(help="Write the first allocator's decisions here, and the others' beside it."),
    ] = None,
    report: Annotated[Path | None, typer.Option(help="Write an HTML page of charts here.")] = None,
    csv: Annotated[Path | None, typer.Option(help="Write each campaign's results here.")] = None,
    facts: Annotated[
        str | None,
        typer.Option(help="Write the first allocator's facts to this folder, for `report`."),
    ] = None,
    optimum: Annotated[bool, typer.Option(help="Solve for the offline optimum.")] = True,
    encoding: Encoding = None,
    as_json: AsJson = False,
) -> None:
    """Run allocators, as in --allocator A,B, over a log and compare them with hindsight."""
    gc.set_threshold(100_000)  # or collecting takes a tenth of the time to load and to compile
    from adalloc import replay as simulation
    from adalloc.formats.files.calendars import read_calendar
    from adalloc.formats.files.campaigns import read_campaigns
    from adalloc.model.catalog import Catalog
    from adalloc.monitor.attributes import AttributeSurvey
    from adalloc.replay.report.recorder import Recorder
    from adalloc.replay.report.scenario import Scenario
    from adalloc.replay.report.troubles import troubles_of

    files = [campaigns, what_if] if what_if else [campaigns]
    bookings = [read_campaigns(path, encoding) for path in files]
    calendar = read_calendar(settings.calendar)
    logs, earlier = [*events, *(more_events or [])], history or []  # --events day-*.jsonl
    allocators = list(dict.fromkeys(each.strip() for each in settings.allocator.split(",")))
    problems, scenarios = Problems(), []
    results: list[Replay] = []
    troubles: list[Troubles] = []
    with ExitStack() as stack:
        outputs = Outputs(stack, [*files, *logs, *earlier])
        page, csv_file = (outputs.open(path) if path else None for path in (report, csv))
        writer = outputs.decision_writer(decisions, allocators, bookings[0]) if decisions else None
        fact_writers = outputs.fact_writers(facts, bookings, settings) if facts else {}
        log, past = _open_logs(logs, earlier, settings, problems, stack, twice=bool(what_if))
        for name, file, booked in zip(_SCENARIOS, _short_names(files), bookings, strict=False):
            # Watching every bid takes time that a plain replay need not spend.
            recorder = (
                Recorder(Catalog(booked), len(allocators)) if page or csv_file or what_if else None
            )
            survey = AttributeSurvey(booked)
            watchers = (
                _surveying(survey),
                None if results else writer,
                recorder,
                fact_writers.get(len(results)),
            )
            result = simulation.replay(
                booked,
                log,
                past,
                allocators,
                seed=settings.seed,
                optimum=optimum,
                sample_size=settings.sample_size,
                duplicate_window=settings.duplicate_window,
                watchers=[each for each in watchers if each],
                hold_seconds=settings.hold_seconds,
                notice_hours=settings.notice_hours,
                calendar=calendar,
                repeat_click_seconds=settings.repeat_click_seconds,
                click_credit_days=settings.click_credit_days,
            )
            results.append(result)
            troubles.append(troubles_of(result, problems.count, survey))
            if recorder:
                scenarios.append(Scenario(name, file, result, recorder, survey, troubles[-1]))
        notes = _report_input(results, files, problems)
        if csv_file:
            write_csv(csv_file, scenarios)
        if page:
            write_report(page, scenarios, logs, notes)
    if as_json:
        for line in dict.fromkeys(line for each in troubles for line in each.lines):
            complain(line)
        print_json({"runs": list(_json_runs(results, troubles, problems))})
    elif what_if:
        show_what_if(*scenarios)
    else:
        show_comparison(results[0].runs, troubles[0])


def _surveying(survey: "AttributeSurvey") -> "Watcher":
    return lambda place, _run, part, _: None if place else survey.add(part.arrivals.events)


def _open_logs(
    logs: list[Path],
    earlier: list[Path],
    settings: Settings,
    problems: Problems,
    stack: ExitStack,
    twice: bool,
) -> Iterator[Iterable["Arrivals"]]:
    """Yield the events, and then the history."""
    from adalloc.formats.files.logs import read_log
    from adalloc.replay.report.spool import SpooledLog

    if [*map(str, [*logs, *earlier])].count("-") > 1:
        raise InputError("standard input can be read only once: name a file for the other log")
    progress = stack.enter_context(reading("Replaying", [*logs, *earlier]))
    for paths in (logs, earlier):
        log = read_log(paths, settings=settings, problems=problems, progress=progress)
        yield SpooledLog(log, stack.enter_context(TemporaryFile())) if twice else log  # noqa: SIM115


def _short_names(files: Sequence[Path]) -> list[str]:
    """Name the files without their folders, unless only the folders tell them apart."""
    names = [path.name for path in files]
    return names if len(set(names)) == len(names) else list(map(str, files))


def _report_input(
    results: Sequence["Replay"], files: Sequence[Path], problems: Problems
) -> list[str]:
    """Say what was left out, and return the same in short for the report."""
    report_problems(problems)
    first, unserved = results[0], results[0].runs[0].unserved
    if problems.count and not first.runs[0].events:
        raise InputError("the log holds no valid event")
    counts = [
        (unserved.get("late", 0), "refused {} late event{}"),
        (unserved.get("future", 0), "refused {} future-dated event{}"),
        (first.duplicates, "ignored {} event{} with a repeated id"),
        (first.history_ignored, "ignored {} event{} of the history not before the log's first"),
    ]
    notes = [_counted(count, what) for count, what in counts if count]
    notes += [
        _counted(result.unknown_bids, "ignored {} bid{} for campaigns that are not in ") + name
        for result, name in zip(results, _short_names(files), strict=True)
        if result.unknown_bids
    ]
    for note in notes:
        complain(note)
    return [_counted(problems.count, "skipped {} bad line{}"), *notes] if problems.count else notes


def _counted(count: int, phrase: str) -> str:
    """The phrase has a place for the number, and one for a plural's ending."""
    return phrase.format(f"{count:,}", "" if count == 1 else "s")


def _json_runs(
    results: Sequence["Replay"], troubles: Sequence["Troubles"], problems: Problems
) -> Iterator[dict[str, object]]:
    for scenario, result, found in zip(_SCENARIOS, results, troubles, strict=False):
        for run in result.runs:
            yield asdict(run) | {
                "scenario": scenario,
                "invalid": problems.count,
                "duplicates": result.duplicates,
                "unknown_bids": result.unknown_bids,
                "optimum_gap": result.optimum_gap,
                "warnings": found.lines,
            }
