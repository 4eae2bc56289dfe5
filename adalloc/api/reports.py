"""GET /v1/reports: what `adalloc report` gives, as JSON, CSV or a workbook."""

import asyncio
import logging
from concurrent.futures import ThreadPoolExecutor

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from adalloc.api.http import JSON, TryAgainError
from adalloc.errors import AdallocError, InputError
from adalloc.model.roles import User
from adalloc.settings import Settings
from adalloc.text import quoted

log = logging.getLogger(__name__)

MEDIA_TYPES = {
    "json": JSON,
    "csv": "text/csv",
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
}
_OPTIONS = ("by", "from", "to", "timezone", "format")  # any other parameter is a filter
_MOST_WAITING = 8


class Reports:
    """They take turns on a thread of their own, so that a slow one holds up no edit."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._thread, self._waiting = ThreadPoolExecutor(1, "reports"), 0

    async def answer(self, request: Request, user: User) -> Response:
        if not self._settings.facts:
            raise HTTPException(404, "there are no facts to report on: ADALLOC_FACTS is not set")
        if self._waiting >= _MOST_WAITING:
            raise TryAgainError(f"{_MOST_WAITING} reports wait already")
        self._waiting += 1
        try:
            loop = asyncio.get_running_loop()
            return await loop.run_in_executor(self._thread, self._report, request, user)
        except InputError:
            raise
        except AdallocError as error:
            log.warning("a report failed: %s", error)
            raise TryAgainError("the facts cannot be read: the log says why") from None
        finally:
            self._waiting -= 1

    def _report(self, request: Request, user: User) -> Response:
        from adalloc.reports import outputs  # which needs the extra
        from adalloc.reports.query import make_report, parse_query

        given = request.query_params
        accepted = "csv" if "text/csv" in request.headers.get("accept", "") else "json"
        if (form := given.get("format", accepted)) not in MEDIA_TYPES:
            raise InputError(f"format: {quoted(form)} is not json, csv or xlsx")
        query = parse_query(
            by=",".join(given.getlist("by")) if "by" in given else "campaign",
            where=[(name, value) for name, value in given.multi_items() if name not in _OPTIONS],
            first=given.get("from"),
            last=given.get("to"),
            timezone=given.get("timezone"),
        )
        report = make_report(self._settings, query.seen_by(user))
        write = {"json": outputs.report_json, "csv": outputs.report_csv}.get(form)
        body = (write or outputs.report_xlsx)(report)
        warning = {"X-Adalloc-Warning": "; ".join(report.warnings)} if report.warnings else {}
        return Response(body, headers=warning, media_type=MEDIA_TYPES[form])
