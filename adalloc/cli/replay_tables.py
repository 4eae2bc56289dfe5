"""What `adalloc replay` prints: allocators side by side, and what another campaign file changes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

from rich.table import Table

from adalloc.cli.terminal import figure, say, show, table
from adalloc.model.money import decimals_for, display_amount
from adalloc.text import printable, with_name

if TYPE_CHECKING:
    from adalloc.replay import RunResult
    from adalloc.replay.report.scenario import Change, Scenario
    from adalloc.replay.report.troubles import Troubles
    from adalloc.replay.results import AdvertiserResult

_CHANGES_SHOWN = 15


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


def _change_row(change: "Change") -> list[str]:
    paces = (each.pace.replace("_", " ") for each in (change.before, change.after) if each)
    return [
        *(with_name(change.id, change.name), change.edit, " -> ".join(dict.fromkeys(paces))),
        *map(display_amount, change.spend),
        _difference(*change.spend),
    ]


def _difference(before: int, after: int) -> str:
    amount = display_amount(abs(after - before))
    return amount if amount == display_amount(0) else f"{'+' if after > before else '-'}{amount}"
