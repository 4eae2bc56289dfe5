"""The files that `adalloc replay` writes, and the tables that it prints."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from rich.table import Table

from adalloc.cli.terminal import figure, say, show, table
from adalloc.errors import InputError
from adalloc.formats.files.output import replacing
from adalloc.model.money import decimals_for, display_amount
from adalloc.settings import Settings
from adalloc.text import printable, with_name

if TYPE_CHECKING:
    from adalloc.model.campaign import Campaign
    from adalloc.replay import RunResult
    from adalloc.replay.compare import Watcher
    from adalloc.replay.report.scenario import Scenario, WhatIfChange
    from adalloc.replay.report.troubles import Troubles
    from adalloc.replay.results import AdvertiserResult

_CHANGES_SHOWN = 15


class Outputs:
    """All are opened at once, so that a bad path is found before a long replay and not after.

    None takes its place until the stack is closed without an error.
    """

    def __init__(self, stack: ExitStack, inputs: Sequence[Path]) -> None:
        self._stack, self._inputs = stack, inputs
        self._taken: set[Path] = set()

    def open(self, path: Path) -> BinaryIO:
        if path.resolve() in self._taken:
            raise InputError(f"{path} is named for two outputs: give each a file of its own")
        self._taken.add(path.resolve())
        return self._stack.enter_context(replacing(path, self._inputs))

    def decision_writer(
        self, path: Path, allocators: Sequence[str], campaigns: Sequence["Campaign"]
    ) -> "Watcher":
        """The first allocator's go to the path, and the others' beside it, under their names."""
        from adalloc.engine.encode import DecisionEncoder
        from adalloc.model.catalog import Catalog

        files = [self.open(path)]
        for spec in allocators[1:]:
            name = re.sub(r"[^\w.-]", "_", spec)
            files.append(self.open(path.with_name(f"{path.stem}.{name}{path.suffix}")))
        encoder = DecisionEncoder(Catalog(campaigns))
        return lambda place, _, part, outcome: files[place].writelines(
            [encoder.lines(part.arrivals.ids, outcome)]
        )

    def fact_writers(
        self, place: str, bookings: Sequence[Sequence["Campaign"]], settings: Settings
    ) -> dict[int, "Watcher"]:
        """Return a writer for each scenario. A what-if's facts go in a folder of that name, within
        the place."""
        places = place, f"{place.rstrip('/')}/what-if"
        return {
            at: self._stack.enter_context(_writing_facts(places[at], campaigns, settings))
            for at, campaigns in enumerate(bookings)
        }


@contextmanager
def _writing_facts(
    place: str, campaigns: Sequence["Campaign"], settings: Settings
) -> Iterator["Watcher"]:
    from adalloc.model.catalog import Catalog
    from adalloc.replay.facts import ReplayFacts
    from adalloc.reports.storage import open_storage
    from adalloc.reports.writer import Writer

    with open_storage(place, settings) as storage, closing(Writer(storage, None)) as writer:
        facts = ReplayFacts(writer, Catalog(campaigns), settings)
        yield facts.watch
        facts.finish()


def write_csv(file: BinaryIO, scenarios: Sequence["Scenario"]) -> None:
    from adalloc.replay.report.campaign_csv import campaign_csv

    file.write(campaign_csv(scenarios))


def write_report(
    file: BinaryIO, scenarios: Sequence["Scenario"], logs: Sequence[Path], notes: Sequence[str]
) -> None:
    from adalloc.replay.report.page import report_html

    names = ["standard input" if str(path) == "-" else path.name for path in logs]
    file.write(report_html(scenarios, names, notes))


def show_comparison(runs: Sequence["RunResult"], troubles: "Troubles") -> None:
    if troubles.lines:
        say("\n".join(map(printable, troubles.lines)) + "\n")
    show(_comparison(runs, with_ratio=not troubles.headline))
    if runs[0].advertisers:
        if any(each.worth_micros is not None for each in runs[0].campaigns):
            say(
                "\nIn auctions, value is liquid welfare: wins at their own bids, up to the budgets."
            )
        for run in runs:
            say(f"\nAdvertisers under {run.allocator}:\n")
            show(_bidders(run.advertisers))


def _bidders(advertisers: Sequence["AdvertiserResult"]) -> Table:
    largest = sorted(advertisers, key=lambda each: -each.spend_micros)[:_CHANGES_SHOWN]
    rows = [
        [
            each.id,
            *map(display_amount, (each.spend_micros, each.worth_micros, each.sales_micros)),
            figure(each.roas or None, ".2f"),
        ]
        for each in largest
    ]
    if more := len(advertisers) - len(largest):
        rows.append([f"and {more:,} more"])
    return table(("advertiser", "spend", "worth", "sales", "return"), rows)


def _comparison(runs: Sequence["RunResult"], with_ratio: bool) -> Table:
    largest = max(max(run.value_micros, run.optimum_micros or 0) for run in runs)
    amount = partial(display_amount, decimals=decimals_for(largest))
    headers = ["allocator", "value", "of optimum", "fill", "pacing error"]
    rows = [
        [
            *(run.allocator, amount(run.value_micros)),
            figure(run.ratio if with_ratio else None, ".2%"),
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
            row += map(amount, (run.revenue_micros, run.penalty_micros))
    if any(each.clicks or each.wins != each.impressions for run in runs for each in run.campaigns):
        headers += ["clicks", "unbilled"]
        for row, run in zip(rows, runs, strict=True):
            row += f"{run.clicks:,}", amount(run.unbilled_micros)
    further: dict[str, Callable[[RunResult], str | float | None]] = {
        "expected clicks": lambda run: run.expected_clicks and f"{run.expected_clicks:,.0f}",
        "of equilibrium": lambda run: run.of_equilibrium and f"{run.of_equilibrium:.2%}",
        "passed back": lambda run: run.passback_micros and amount(run.passback_micros),
    }
    for header, text in further.items():
        if any(map(text, runs)):
            headers.append(header)
            for row, run in zip(rows, runs, strict=True):
                row.append(str(text(run) or "-"))
    if runs[0].optimum_micros is not None:
        rows.append(["offline optimum", amount(runs[0].optimum_micros)])
    return table(headers, rows)


def show_what_if(base: "Scenario", what_if: "Scenario") -> None:
    from adalloc.replay.report.scenario import changes

    for scenario in (base, what_if):
        say(f"{scenario.name}: {scenario.file}\n")
        show_comparison(scenario.replay.runs, scenario.troubles)
        say("")
    before, after = base.replay.runs[0], what_if.replay.runs[0]
    was, now = base.off_pace(0), what_if.off_pace(0)
    off_pace = f"stay at {was:,}" if was == now else f"go from {was:,} to {now:,}"
    say(
        f"Under {before.allocator}, revenue changes by "
        f"{_difference(before.revenue_micros, after.revenue_micros)}, and the campaigns off pace "
        f"{off_pace}.\n"
    )
    if not (moved := changes(base, what_if)):
        say("No campaign was edited, and each delivers the same.")
        return
    headers = "campaign", "edited", "pace", "base spend", "what-if spend", "change"
    show(table(headers, map(_change_row, moved[:_CHANGES_SHOWN]), text_columns=3))
    if len(moved) > _CHANGES_SHOWN:
        say(f"and {len(moved) - _CHANGES_SHOWN:,} more: add --csv or --report")


def _change_row(change: "WhatIfChange") -> list[str]:
    paces = (each.pace.replace("_", " ") for each in (change.before, change.after) if each)
    return [
        *(with_name(change.id, change.name), change.edit, " -> ".join(dict.fromkeys(paces))),
        *map(display_amount, change.spend),
        _difference(*change.spend),
    ]


def _difference(before: int, after: int) -> str:
    amount = display_amount(abs(after - before))
    return amount if amount == display_amount(0) else f"{'+' if after > before else '-'}{amount}"
