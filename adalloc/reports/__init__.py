"""Facts about the past, in Parquet files; and reports and invoices from them.

    from adalloc.reports import invoices, outputs, query

    report = query.make_report(settings, query.parse_query("day,campaign", first="2026-06-01"))
    report.columns, report.rows, report.warnings
    outputs.report_csv(report)  # or report_xlsx, report_json

    month = invoices.make_invoices(settings, "2026-06", advertiser="acme")
    outputs.invoices_page(month)  # or invoices_csv, invoices_json

Both calls block for up to `settings.report_seconds`, and may be made from any thread. A bad or too
large question raises InputError, and facts that cannot be read raise another AdallocError.
"""

from importlib.util import find_spec

from adalloc.errors import AdallocError

if find_spec("duckdb") is None:
    raise AdallocError('facts and reports need DuckDB: pip install "adalloc[reports]"')
