"""The replay report: one HTML file that loads nothing and runs no script."""

from collections import Counter
from collections.abc import Sequence
from functools import partial

from jinja2 import Environment

from adalloc.model.money import decimals_for, display_amount
from adalloc.model.periods import HOUR, to_datetime
from adalloc.monitor.templates import template_environment
from adalloc.replay import RunResult
from adalloc.replay.report import charts
from adalloc.replay.report.scenario import Scenario, changes
from adalloc.replay.report.timeline import Timeline
from adalloc.replay.report.verdicts import OFF_PACE, Verdict, worst_first

_DELIVERIES = 6
_SHORT_LOG_MS = 20 * HOUR


def report_html(scenarios: Sequence[Scenario], logs: Sequence[str], notes: Sequence[str]) -> bytes:
    """The page is about the first scenario. A second is compared with it."""
    base, timeline = scenarios[0], scenarios[0].recorder.offered
    ranked = worst_first(base.verdicts[0])
    has_events = timeline.first <= timeline.last
    off_pace = [each for each in ranked if each.pace in OFF_PACE]
    worst = off_pace[:_DELIVERIES] if has_events else []
    drawers = (
        charts.against_optimum,
        charts.spend_against_plan,
        charts.under_delivery,
        charts.prices_paid,
        charts.budget_prices,
    )
    page = (
        _template_environment(base.replay.runs)
        .get_template("report.html")
        .render(
            scenarios=scenarios,
            base=base,
            troubles=base.troubles,
            lead=base.replay.runs[0],
            best_first=sorted(base.replay.runs, key=lambda run: -run.value_micros),
            behind=list(map(_behind, base.verdicts)),
            logs=logs,
            notes=notes,
            period=_period(timeline) if has_events else "",
            is_short=has_events and timeline.last - timeline.first < _SHORT_LOG_MS,
            ranked=ranked,
            off_pace=len(off_pace),
            paces=Counter(each.pace for each in ranked),
            charts={draw.__name__: draw(base) if has_events else None for draw in drawers},
            deliveries=list(zip(worst, charts.deliveries(base, worst), strict=True)),
            changes=changes(*scenarios) if len(scenarios) > 1 else [],
        )
    )
    return page.encode()


def _template_environment(runs: Sequence[RunResult]) -> Environment:
    environment = template_environment(__package__)
    largest = max(max(run.value_micros, run.optimum_micros or 0) for run in runs)
    environment.filters["money"] = partial(display_amount, decimals=decimals_for(largest))
    environment.globals.update(OFF_PACE=OFF_PACE)
    return environment


def _behind(verdicts: list[Verdict]) -> list[Verdict]:
    """Those that cost the most in penalties come first."""
    behind = (each for each in worst_first(verdicts) if each.pace == "behind")
    return sorted(behind, key=lambda each: -each.result.penalty_micros)


def _period(timeline: Timeline) -> str:
    first, last = to_datetime(timeline.first), to_datetime(timeline.last)
    until = f"{last:%H:%M}" if first.date() == last.date() else f"{last:%Y-%m-%d %H:%M}"
    return f"{first:%Y-%m-%d %H:%M} to {until} UTC"
