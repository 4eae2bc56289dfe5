"""The console's routes, and the steps that every request takes before its page is made."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Literal, NamedTuple, TypeVar

from starlette.applications import Starlette
from starlette.datastructures import FormData
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route

from adalloc.api.http import status_of
from adalloc.console import (
    ads,
    advertisers,
    booking,
    campaigns,
    history,
    keys,
    overview,
    reports,
    upload,
)
from adalloc.console.board import StatusBoard
from adalloc.console.signing_in import Authenticator, require_same_site
from adalloc.console.visit import Identity, Visit, page, stylesheet
from adalloc.errors import AdallocError, InputError, UnavailableError
from adalloc.ledger.redis.access import Access
from adalloc.ledger.redis.connection import Store
from adalloc.settings import Settings

log = logging.getLogger(__name__)

T = TypeVar("T")

_MOST_WAITING = 100
_SIGN_IN_BYTES = 16 * 1024
_FORM_BYTES = 2 * upload.MOST_BYTES  # a previewed file comes back in base 64
_MOST_FIELDS = 20_000
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; "
    "style-src-attr 'unsafe-inline'; img-src data:; frame-src 'self'; form-action 'self'; "
    "base-uri 'none'; frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class PageRoute(NamedTuple):
    """`needs` is only an early check: `ledger.redis.access` decides what a user sees and saves."""

    method: Literal["GET", "POST"]
    path: str
    make: Callable[[Visit], Response]
    needs: Literal["reader", "editor", "admin"]
    is_slow: bool = False  # it may take seconds, so it must not hold up the other pages


PAGES = (
    PageRoute("GET", "/", overview.overview, "reader"),
    PageRoute("GET", "/campaigns", overview.campaigns, "reader"),
    PageRoute("GET", "/campaigns.csv", upload.download, "reader", is_slow=True),
    PageRoute("GET", "/campaign", campaigns.show, "reader"),
    PageRoute("GET", "/campaign/preview", ads.preview, "reader"),
    PageRoute("GET", "/campaign/ad", ads.open_form, "editor"),
    PageRoute("POST", "/campaign/ad", ads.save, "editor"),
    PageRoute("POST", "/campaign/ad/remove", ads.remove, "editor"),
    PageRoute("POST", "/campaign/pause", campaigns.pause, "editor"),
    PageRoute("POST", "/campaign/resume", campaigns.resume, "editor"),
    PageRoute("GET", "/campaign/edit", booking.open_form, "editor"),
    PageRoute("POST", "/campaign/edit", booking.save, "editor"),
    PageRoute("GET", "/campaign/new", booking.open_form, "admin"),
    PageRoute("POST", "/campaign/new", booking.save, "admin"),
    PageRoute("POST", "/campaign/forecast", booking.forecast, "admin", is_slow=True),
    PageRoute("GET", "/advertisers", advertisers.list_all, "reader"),
    PageRoute("GET", "/advertiser", advertisers.show, "reader"),
    PageRoute("GET", "/advertiser/edit", advertisers.open_form, "admin"),
    PageRoute("POST", "/advertiser/edit", advertisers.save, "admin"),
    PageRoute("POST", "/advertiser/credit", advertisers.credit, "admin"),
    PageRoute("GET", "/upload", upload.open_form, "editor"),
    PageRoute("POST", "/upload", upload.receive, "editor", is_slow=True),
    PageRoute("GET", "/history", history.list_all, "reader"),
    PageRoute("GET", "/history/undo", history.ask, "editor"),
    PageRoute("POST", "/history/undo", history.undo, "editor"),
    PageRoute("GET", "/reports", reports.show, "reader", is_slow=True),
    PageRoute("GET", "/invoices", reports.invoices, "reader", is_slow=True),
    PageRoute("GET", "/keys", keys.list_all, "admin"),
    PageRoute("POST", "/keys", keys.create, "admin"),
    PageRoute("POST", "/keys/revoke", keys.revoke, "admin"),
)


class _PageThread:
    """Pages block, so they take turns on a thread that has its own connection to Redis."""

    def __init__(self, settings: Settings, name: str) -> None:
        self.store = Store(settings)
        self.board = StatusBoard(self.store)
        self.thread, self._waiting = ThreadPoolExecutor(1, name), 0

    async def run(self, work: Callable[[], T]) -> T:
        if self._waiting >= _MOST_WAITING:
            raise HTTPException(503, "the console is busy: try again in a moment")
        self._waiting += 1
        try:
            return await asyncio.wrap_future(self.thread.submit(self._connected, work))
        finally:
            self._waiting -= 1

    def _connected(self, work: Callable[[], T]) -> T:
        self.store.drop_if_dead()
        return work()


class Console:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._quick, self._slow = (
            _PageThread(settings, "pages"),
            _PageThread(settings, "slow-pages"),
        )
        self._door = Authenticator(settings, self._quick.store)
        routes = [
            *(Route(each.path, self._endpoint(each), methods=[each.method]) for each in PAGES),
            Route("/sign-in", self._sign_in, methods=["GET", "POST"]),
            Route("/sign-out", self._sign_out, methods=["POST"]),
            Route("/console.css", stylesheet),
            Route("/healthz", self._is_alive),
            Route("/readyz", self._is_ready),
        ]
        refused = (HTTPException, AdallocError, ClientDisconnect, Exception)
        self.app = Starlette(routes=routes, exception_handlers=dict.fromkeys(refused, _refusal))

    def warm_up(self) -> None:
        """Load the campaigns now, which takes seconds if there are many."""
        self._quick.thread.submit(self._quick.board.refresh).result()

    def close(self) -> None:
        for lane in (self._quick, self._slow):
            lane.thread.shutdown(cancel_futures=True)
            lane.store.close()

    def _endpoint(self, asked: PageRoute) -> Callable[[Request], object]:
        lane = self._slow if asked.is_slow else self._quick

        async def endpoint(request: Request) -> Response:
            # 1. Who is it, and is this page for that role?
            if (who := await self._identify(request)) is None:
                return _guarded(self._door.sign_in_page(request))
            if asked.needs == "admin":
                who.user.require_admin("open this page")
            elif asked.needs == "editor":
                who.user.require_editor()
            # 2. Did the form come from one of our pages?
            form = await self._form_of(request, who) if asked.method == "POST" else FormData()
            # 3. Make the page, from what that user may see.
            access = Access(lane.store, who.user)
            visit = Visit(request, form, who, access, lane.board, self._settings)
            try:
                return _guarded(await lane.run(lambda: asked.make(visit)))
            finally:
                await form.close()

        return endpoint

    async def _identify(self, request: Request) -> Identity | None:
        who = await self._quick.run(lambda: self._door.identify(request))
        request.state.who = who
        return who

    async def _form_of(self, request: Request, who: Identity) -> FormData:
        form = await _posted(request, _FORM_BYTES)
        who.require_token(form.get("token"))
        return form

    async def _sign_in(self, request: Request) -> Response:
        form = await _posted(request, _SIGN_IN_BYTES) if request.method == "POST" else FormData()
        return _guarded(await self._quick.run(lambda: self._door.sign_in(request, form)))

    async def _sign_out(self, request: Request) -> Response:
        if who := await self._identify(request):
            await self._form_of(request, who)
        return _guarded(await self._quick.run(lambda: self._door.sign_out(request)))

    async def _is_alive(self, _: Request) -> Response:
        return PlainTextResponse("ok\n")

    async def _is_ready(self, _: Request) -> Response:
        with suppress(AdallocError):
            await self._quick.run(self._quick.store.require_writable)
            return PlainTextResponse("ok\n")
        return PlainTextResponse("Redis cannot be used\n", 503)


async def _posted(request: Request, most_bytes: int) -> FormData:
    require_same_site(request)
    if "transfer-encoding" in request.headers:  # no browser sends a form so
        raise HTTPException(411, "a form must state its length")
    if int(request.headers.get("content-length", 0)) > most_bytes:
        raise HTTPException(
            413, f"that is too large: a file may have {upload.MOST_BYTES >> 20} MiB"
        )
    return await request.form(max_files=1, max_fields=_MOST_FIELDS, max_part_size=most_bytes)


async def _refusal(request: Request, error: Exception) -> Response:
    """Turn an error into a page. Causes that name servers go only to the log."""
    if isinstance(error, InputError):
        status, cause = status_of(error), str(error)
    elif isinstance(error, HTTPException):
        status = error.status_code
        cause = "there is no such page" if status in (404, 405) else error.detail
    elif isinstance(error, ClientDisconnect):
        status, cause = 400, "the form was cut short"
    elif isinstance(error, AdallocError):
        log.warning("%s failed: %s", request.url.path, error)
        status, cause = 503, "the console cannot use its data: its log says why"
        if isinstance(error, UnavailableError):
            cause = (
                "the console cannot reach the ledger, so ads may not be served either. Tell "
                "whoever runs adalloc. If you were saving, look in the history before trying again"
            )
    else:
        status, cause = 500, "something went wrong in the console: its log says what"
    who = getattr(request.state, "who", None)
    return _guarded(page("refusal.html", who, status, cause=cause))


def _guarded(response: Response) -> Response:
    for name, value in _HEADERS.items():
        response.headers.setdefault(name, value)
    return response
