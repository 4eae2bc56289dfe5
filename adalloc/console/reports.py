"""Reports and invoices, from the facts. Only these pages need the extra `reports`."""

from collections import Counter
from collections.abc import Callable
from datetime import UTC, date, datetime
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from markupsafe import Markup
from starlette.responses import HTMLResponse, Response

from adalloc.api.http import status_of
from adalloc.api.reports import MEDIA_TYPES
from adalloc.console.visit import Visit, attachment, link
from adalloc.errors import InputError, NotFoundError
from adalloc.model.money import MICROS, display_amount
from adalloc.model.periods import day_start, to_millis
from adalloc.monitor.plot import Marks, Series, row_plot, time_plot
from adalloc.text import quoted

if TYPE_CHECKING:
    from adalloc.reports.invoices import Invoices
    from adalloc.reports.query import Cell, ReportTable


class ReportColumn(NamedTuple):
    label: str
    written: Callable[[float], str]


_WHOLE = "{:,.0f}".format
_SUMS = {
    "spend_micros": ReportColumn("Spend", display_amount),
    "impressions": ReportColumn("Impressions", _WHOLE),
    "clicks": ReportColumn("Clicks", _WHOLE),
    "orders": ReportColumn("Orders", _WHOLE),
    "sales_micros": ReportColumn("Sales", display_amount),
}
_FIGURES = _SUMS | {
    "ctr": ReportColumn("Click rate", "{:.2%}".format),
    "cpm_micros": ReportColumn("CPM", display_amount),
    "cpc_micros": ReportColumn("CPC", partial(display_amount, decimals=3)),
    "roas": ReportColumn("Return", "{:,.2f}×".format),
}
_REQUESTS = {"requests": ReportColumn("Requests", _WHOLE)}
_PERIODS = ("hour", "day", "week", "month")
_FILTERS = ("advertiser", "campaign")
_MOST_LINES, _MOST_BARS = 5, 10
_PRINT_POLICY = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'"


def show(visit: Visit) -> Response:
    """Show a report. With `?format=`, download all of its rows."""
    if not visit.settings.facts:
        return visit.page("no_facts.html")
    from adalloc.reports import outputs
    from adalloc.reports.query import dimensions, make_report, parse_query

    by = list(filter(None, [visit.asked("by") or "day", visit.asked("then")]))
    given = {name: visit.asked(name) for name in ("from", "to", "then", *_FILTERS)} | {"by": by[0]}
    figure = visit.asked("figure") if visit.asked("figure") in _SUMS else "spend_micros"
    context = {"given": given, "figure": figure, "sums": _SUMS}
    context["dimensions"] = dimensions(visit.settings)
    try:
        where = [(name, given[name]) for name in _FILTERS if given[name]]
        query = parse_query(",".join(by), where, given["from"] or None, given["to"] or None)
        report = make_report(visit.settings, query.seen_by(visit.user))
    except InputError as error:
        return visit.page("reports.html", status_of(error), error=str(error), **context)
    if (form := visit.asked("format")) in ("csv", "xlsx"):
        write = outputs.report_csv if form == "csv" else outputs.report_xlsx
        return attachment(write(report), f"report.{form}", MEDIA_TYPES[form])
    rows = report.rows
    if rows and report.by[0] not in _PERIODS:
        rows = sorted(rows, key=lambda row: -_number(row[figure]))
    figures = _FIGURES | (_REQUESTS if any(r["requests"] != r["wins"] for r in rows) else {})
    return visit.page(
        "reports.html",
        error="",
        report=report,
        found=visit.slice_of(rows),
        figures={name: each for name, each in figures.items() if any(row[name] for row in rows)},
        totals={name: sum(_number(row[name]) for row in rows) for name in _SUMS},
        plot=_plot(report, figure),
        downloads={each: link("/reports", **given, format=each) for each in ("csv", "xlsx")},
        **context,
    )


def invoices(visit: Visit) -> Response:
    """Show a month's invoices. With `?format=`, give them as a file or as a page to print."""
    if not visit.settings.facts:
        return visit.page("no_facts.html")
    from adalloc.reports import outputs

    month = visit.asked("month") or f"{datetime.now(UTC):%Y-%m}"
    made = _invoices_seen(visit, month)
    if visit.asked("format") == "csv":
        return attachment(outputs.invoices_csv(made), f"invoices-{made.month}.csv", "text/csv")
    if visit.asked("format") == "print":
        policy = {"Content-Security-Policy": _PRINT_POLICY}
        return HTMLResponse(outputs.invoices_page(made), headers=policy)
    return visit.page(
        "invoices.html",
        month=made.month,
        currency=made.currency,
        found=visit.slice_of(made.invoices),
        notes=list(dict.fromkeys(note for each in made.invoices for note in each.notes)),
        title_of=outputs.title,
        cents=outputs.display_cents,
    )


def _invoices_seen(visit: Visit, month: str) -> "Invoices":
    from adalloc.reports.invoices import Invoices, make_invoices

    advertiser = visit.asked("advertiser") or visit.user.advertiser
    if not visit.user.sees(advertiser):
        raise NotFoundError(f"there is no advertiser {quoted(advertiser)}")
    try:
        return make_invoices(visit.settings, month, advertiser)
    except NotFoundError:  # nothing of it has been recorded yet
        return Invoices(month, visit.settings.currency, [])


def _plot(report: "ReportTable", figure: str) -> Markup | None:
    """Plot a report by period as lines for its largest groups, and any other as bars."""
    (label, written), (first, *rest) = _SUMS[figure], report.by or [""]
    period = first if first in _PERIODS else next((n for n in rest if n in _PERIODS), None)
    others = [name for name in report.by if name not in _PERIODS]
    amounts: Counter[tuple[str, str]] = Counter()
    sums: Counter[str] = Counter()
    for row in report.rows:
        name = " · ".join("none" if row[each] is None else str(row[each]) for each in others)
        amounts[name, str(row[period]) if period else ""] += _number(row[figure])
        sums[name] += _number(row[figure])
    if (total := sum(sums.values())) <= 0:
        return None
    if period is None:
        names, largest = zip(*sums.most_common(_MOST_BARS), strict=True)
        marks = [Marks("", [each / total for each in largest])]
        between = 0, largest[0] / total
        return row_plot(label, names, marks, lambda share: written(share * total), between)
    times = sorted((_start_of(each, report.timezone), each) for each in {at for _, at in amounts})
    series = [
        Series(name, [(start, amounts[name, at]) for start, at in times], colour=colour)
        for colour, (name, _) in enumerate(sums.most_common(_MOST_LINES))
    ]
    least_top = 0.04 * MICROS if figure.endswith("_micros") else 4
    return time_plot(label, series, written, zone=report.timezone, least_top=least_top)


def _start_of(period: str, zone: str) -> int:
    if "T" in period:
        return to_millis(datetime.fromisoformat(period))
    return day_start(date.fromisoformat(f"{period}-01"[:10]), zone)


def _number(cell: "Cell") -> int:
    return cell if isinstance(cell, int) else 0
