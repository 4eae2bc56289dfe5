"""Reports and invoices as JSON, CSV, a workbook or a page. Users' text stays text in each."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal

import msgspec

from adalloc.formats.files.cells import spreadsheet_safe
from adalloc.model.money import MICROS, display_amount
from adalloc.reports.invoices import Invoice, Invoices
from adalloc.reports.query import Cell, ReportTable
from adalloc.text import printable, with_name

_NUMBER_FORMATS = {"fill": "0.0%", "ctr": "0.00%", "conversion_rate": "0.00%", "roas": "0.00"}
_INVOICE_COLUMNS = (
    *("month", "advertiser", "is_final", "kind", "campaign", "name", "reference", "day"),
    *("impressions", "clicks", "amount", "amount_micros"),
)


def report_json(report: ReportTable) -> bytes:
    document = {"rows": report.rows, "timezone": report.timezone, "warnings": report.warnings}
    return msgspec.json.encode(document)


def report_csv(report: ReportTable) -> bytes:
    return _csv(report.columns, (row.values() for row in report.rows))


def _csv(header: Sequence[str], rows: Iterable[Iterable[object]]) -> bytes:
    writer = csv.writer(text := io.StringIO(newline=""))
    writer.writerow(header)
    for row in rows:
        writer.writerow(spreadsheet_safe(each) if isinstance(each, str) else each for each in row)
    return text.getvalue().encode()


def report_xlsx(report: ReportTable) -> bytes:
    """Write the report as a workbook for people, with money in currency units."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet("Report")
    sheet.freeze_panes = "A2"

    def cell(name: str, value: Cell) -> object:
        if isinstance(value, str):
            made = WriteOnlyCell(sheet, printable(value))  # XML has no room for control codes
            made.data_type = "s"  # or one that starts with = would be a formula
        elif value is not None and name.endswith("_micros"):
            made = WriteOnlyCell(sheet, value / MICROS)
            made.number_format = "#,##0.00####"
        elif name in _NUMBER_FORMATS:
            made = WriteOnlyCell(sheet, value)
            made.number_format = _NUMBER_FORMATS[name]
        else:
            return value
        return made

    sheet.append(headings(report))
    for row in report.rows:
        sheet.append([cell(name, value) for name, value in row.items()])
    book.save(file := io.BytesIO())
    return file.getvalue()


def headings(report: ReportTable) -> list[str]:
    """Return the columns' headings for an output that has money in currency units."""
    return [name if name in report.by else name.removesuffix("_micros") for name in report.columns]


def invoices_json(month: Invoices) -> bytes:
    return msgspec.json.encode(month)


def invoices_csv(month: Invoices) -> bytes:
    """A row for each balance, credit, line and total, which `kind` tells apart."""
    rows = (
        {
            "month": month.month,
            "advertiser": each.advertiser,
            "is_final": str(each.is_final).lower(),
        }
        | row
        for each in month.invoices
        for row in _invoice_rows(each)
    )
    return _csv(_INVOICE_COLUMNS, (map(row.get, _INVOICE_COLUMNS) for row in rows))


def invoices_page(month: Invoices) -> bytes:
    """HTML that loads nothing and runs no script, with each statement on a sheet of its own."""
    from jinja2 import Environment, PackageLoader, StrictUndefined

    loader = PackageLoader("adalloc.reports", "assets")
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    environment.filters.update(money=display_cents, text=printable)
    environment.globals.update(title=title, with_name=with_name, display_amount=display_amount)
    page = environment.get_template("invoices.html")
    return page.render(msgspec.structs.asdict(month)).encode()


def title(invoice: Invoice) -> str:
    if invoice.advertiser is None:
        return "Campaigns without an advertiser"
    return with_name(invoice.advertiser, invoice.name)


def display_cents(cents: int) -> str:
    return f"{Decimal(cents).scaleb(-2):,}"


def _invoice_rows(invoice: Invoice) -> Iterator[dict[str, object]]:
    def row(kind: str, amount_micros: int, amount_cents: int, **rest: object) -> dict[str, object]:
        amounts = {"amount": Decimal(amount_cents).scaleb(-2), "amount_micros": amount_micros}
        return {"kind": kind} | amounts | rest

    yield row("opening", invoice.opening_micros, invoice.opening_cents)
    yield from (row("credit", **msgspec.structs.asdict(each)) for each in invoice.credits)
    yield from (row(**msgspec.structs.asdict(each)) for each in invoice.lines)
    yield row("total", invoice.total_micros, invoice.total_cents)
    yield row("closing", invoice.closing_micros, invoice.closing_cents)
