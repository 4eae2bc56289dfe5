"""`adalloc report` and `invoice`: the past, from the facts."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from adalloc.cli.options import REPORTS, AsJson, with_settings
from adalloc.cli.terminal import complain, figure, say, show, table
from adalloc.errors import AdallocError, InputError
from adalloc.formats.files.output import replacing
from adalloc.model.money import MICROS, display_amount
from adalloc.settings import Settings
from adalloc.text import printable, quoted, with_name

if TYPE_CHECKING:
    from adalloc.reports.invoices import Invoice
    from adalloc.reports.query import Cell, ReportTable

Csv = Annotated[Path | None, typer.Option(help="Write CSV here; - is standard output.")]

_FORMS = {"fill": ".1%", "ctr": ".2%", "conversion_rate": ".2%", "roas": ".2f"}
_ALWAYS_SHOWN = ("wins", "impressions", "spend_micros")


@with_settings(*REPORTS)
def report(
    settings: Settings,
    by: Annotated[
        str,
        typer.Option(
            help="Group by any of hour, day, week, month, advertiser, campaign, ad, product, "
            "slot, reason and attrs.NAME, with commas."
        ),
    ] = "campaign",
    where: Annotated[
        list[str] | None, typer.Option(help="Keep only rows with DIMENSION=VALUE; may be repeated.")
    ] = None,
    first: Annotated[str | None, typer.Option("--from", help="First date.")] = None,
    last: Annotated[str | None, typer.Option("--to", help="Last date.")] = None,
    timezone: Annotated[
        str | None, typer.Option(help="Of hours and dates; by default that of most campaigns.")
    ] = None,
    csv: Csv = None,
    xlsx: Annotated[Path | None, typer.Option(help="Write a workbook here.")] = None,
    as_json: AsJson = False,
) -> None:
    """Sum requests, wins, clicks and spend by date, campaign, placement and more."""
    from adalloc.reports import outputs
    from adalloc.reports.query import make_report, parse_query

    _require_one_printed(as_json, csv, xlsx)
    query = parse_query(by, list(map(_condition, where or [])), first, last, timezone)
    made = make_report(settings, query)
    for warning in made.warnings:
        complain(warning)
    if csv:
        _write(csv, outputs.report_csv(made))
    if xlsx:
        _write(xlsx, outputs.report_xlsx(made))
    if as_json:
        _write(Path("-"), outputs.report_json(made) + b"\n")
    elif not (csv or xlsx):
        show_report(made, settings)


@with_settings(*REPORTS, "currency")
def invoice(
    settings: Settings,
    month: Annotated[str, typer.Option(help="As 2026-06, on each advertiser's own clock.")],
    advertiser: Annotated[str | None, typer.Option(help="Only this one's.")] = None,
    final: Annotated[
        bool, typer.Option("--final", help="Fail, and write nothing, unless the month is final.")
    ] = False,
    csv: Csv = None,
    html: Annotated[Path | None, typer.Option(help="Write a page for printing here.")] = None,
    as_json: AsJson = False,
) -> None:
    """Give each advertiser's statement for a month: credits, charges, penalties and balances."""
    from adalloc.reports import outputs
    from adalloc.reports.invoices import make_invoices

    _require_one_printed(as_json, csv, html)
    made = make_invoices(settings, month, advertiser)
    unsettled = [note for each in made.invoices if not each.is_final for note in each.notes]
    if final and (unsettled or not made.invoices):
        raise AdallocError("\n".join(dict.fromkeys(unsettled)) or f"{month} has no statements")
    if csv:
        _write(csv, outputs.invoices_csv(made))
    if html:
        _write(html, outputs.invoices_page(made))
    if as_json:
        _write(Path("-"), outputs.invoices_json(made) + b"\n")
    elif csv or html:
        for note in dict.fromkeys(unsettled):
            complain(note)
    elif not made.invoices:
        say(f"No advertiser has a charge, a credit or a balance in {month}.")
    else:
        for each in made.invoices:
            _show_invoice(each, month)


def _show_invoice(invoice: "Invoice", month: str) -> None:
    from adalloc.reports.outputs import display_cents, title

    rows = [
        (line.kind, with_name(line.campaign, line.name), f"{line.impressions:,}", line.amount_cents)
        for line in invoice.lines
    ]
    balances = [
        ("total", "", "", invoice.total_cents),
        ("opening balance", "", "", invoice.opening_cents),
        *(("credit", each.reference, "", each.amount_cents) for each in invoice.credits),
        ("closing balance", "", "", invoice.closing_cents),
    ]
    say(f"{printable(title(invoice))}, {month}{', final' if invoice.is_final else ''}")
    cells = ([*texts, display_cents(cents)] for *texts, cents in [*rows, *balances])
    show(table(("", "for", "impressions", "amount"), cells, text_columns=2))
    if invoice.prepaid_balance_micros is not None:
        say(f"Prepaid, with {display_amount(invoice.prepaid_balance_micros)} left to spend.")
    say("\n".join([*invoice.notes, ""]))


def _condition(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--where {quoted(text)}: write it like campaign=travel")
    return name, value


def _require_one_printed(as_json: bool, *paths: Path | None) -> None:
    if as_json + [*map(str, paths)].count("-") > 1:
        raise InputError("standard output can take only one form: name a file for the other")


def _write(path: Path, content: bytes) -> None:
    if str(path) == "-":
        sys.stdout.buffer.write(content)
        sys.stdout.flush()
    else:
        with replacing(path) as file:
            file.write(content)


def show_report(made: "ReportTable", settings: Settings) -> None:
    """Print the report, leaving out the figures that are zero in every row."""
    from adalloc.reports.outputs import headings

    if not made.rows:
        say(f"No facts in {settings.facts} match.")
        return
    shown = {
        name: heading
        for name, heading in zip(made.columns, headings(made), strict=True)
        if name in (*made.by, *_ALWAYS_SHOWN) or any(row[name] for row in made.rows)
    }
    rows = ([_cell(name, row[name]) for name in shown] for row in made.rows)
    show(table(list(shown.values()), rows, text_columns=len(made.by)))
    if {"hour", "day", "week", "month"} & set(made.by):
        say(f"Times are in {made.timezone}.")


def _cell(name: str, value: "Cell") -> str:
    if isinstance(value, str):
        return value
    if value is not None and name.endswith("_micros"):
        return f"{value / MICROS:,.4f}" if name == "cpc_micros" else display_amount(value)
    return figure(value, _FORMS.get(name, ","))
