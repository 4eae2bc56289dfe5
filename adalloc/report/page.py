"""The replay report: one HTML file that loads nothing and runs no script."""

from collections import Counter
from collections.abc import Sequence

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from adalloc.model.money import display_amount
from adalloc.model.periods import HOUR, to_datetime
from adalloc.monitor.page import asset
from adalloc.report import charts
from adalloc.report.scenario import Scenario, changes
from adalloc.report.timeline import Timeline
from adalloc.report.verdicts import OFF_PACE, worst_first
from adalloc.text import printable

_DELIVERIES = 6
_SHORT_LOG = 20 * HOUR
_LABELS = {
    "behind": "Behind",
    "spent_early": "Spent early",
    "uneven": "Uneven",
    "on_pace": "On pace",
    "not_running": "Not running",
}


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
        _template_environment()
        .get_template("report.html")
        .render(
            shared_style=Markup(asset("base.css")),
            scenarios=scenarios,
            base=base,
            troubles=base.troubles,
            lead=base.replay.runs[0],
            logs=logs,
            notes=notes,
            period=_period(timeline) if has_events else "",
            is_short=has_events and timeline.last - timeline.first < _SHORT_LOG,
            ranked=ranked,
            off_pace=len(off_pace),
            paces=Counter(each.pace for each in ranked),
            charts={draw.__name__: draw(base) if has_events else None for draw in drawers},
            deliveries=list(zip(worst, charts.deliveries(base, worst), strict=True)),
            changes=changes(*scenarios) if len(scenarios) > 1 else [],
        )
    )
    return page.encode()


def _template_environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__, "assets"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(LABELS=_LABELS, OFF_PACE=OFF_PACE)
    environment.filters.update(
        money=display_amount,
        whole="{:,}".format,
        share=lambda share, digits=0: "–" if share is None else f"{share:.{digits}%}",
        text=printable,
    )
    return environment


def _period(timeline: Timeline) -> str:
    first, last = to_datetime(timeline.first), to_datetime(timeline.last)
    until = f"{last:%H:%M}" if first.date() == last.date() else f"{last:%Y-%m-%d %H:%M}"
    return f"{first:%Y-%m-%d %H:%M} to {until} UTC"
