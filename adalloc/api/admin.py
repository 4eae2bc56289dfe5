"""What the routes behind the named keys share."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from adalloc.api import advertisers, campaigns, delivery, history
from adalloc.api.http import TryAgainError, bearer_key, read_body, unless_unchanged, wrong_key
from adalloc.api.reports import Reports
from adalloc.errors import AdallocError, InputError
from adalloc.ledger.redis.access import Access
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.keys import Keys, digest_of
from adalloc.settings import Settings

log = logging.getLogger(__name__)

Answer = TypeVar("Answer")
Handler = Callable[[Access, Request, bytes], Answer]

_MOST_WAITING = 100


class Admin:
    """Handlers block, so they take turns on a thread and a connection that no decision uses."""

    def __init__(self, settings: Settings) -> None:
        self._keys = Keys(settings)
        self._store, self._reports = Store(settings), Reports(settings)
        self._thread, self._waiting = ThreadPoolExecutor(1, "admin"), 0

    def routes(self) -> list[Route]:
        every, one = "/v1/campaigns", "/v1/campaigns/{id:text}"
        advertiser = "/v1/advertisers/{id:text}"
        return [
            self._route(every, GET=campaigns.list_all, POST=campaigns.create),
            self._route(f"{one}/pause", POST=campaigns.pause),
            self._route(f"{one}/resume", POST=campaigns.resume),
            self._route(
                one,
                GET=campaigns.read,
                PUT=campaigns.replace,
                PATCH=campaigns.change,
                DELETE=campaigns.remove,
            ),
            self._route("/v1/advertisers", GET=advertisers.list_all, POST=advertisers.create),
            self._route(f"{advertiser}/credits", POST=advertisers.credit),
            self._route(f"{advertiser}/refunds", POST=advertisers.refund),
            self._route(f"{advertiser}/balance", GET=advertisers.balance),
            self._route(
                advertiser,
                GET=advertisers.read,
                PUT=advertisers.replace,
                PATCH=advertisers.change,
                DELETE=advertisers.remove,
            ),
            self._route("/v1/products", GET=campaigns.list_paused_products),
            self._route("/v1/products/{id:text}/pause", POST=campaigns.pause_product),
            self._route("/v1/products/{id:text}/resume", POST=campaigns.resume_product),
            self._route("/v1/history", GET=history.list_all),
            self._route("/v1/history/{id}/undo", POST=history.undo),
            self._route("/v1/delivery", GET=delivery.report),
            Route("/v1/reports", self._report),
        ]

    async def _report(self, request: Request) -> Response:
        user = await self._run(lambda access, _request, _body: access.user, request)
        return unless_unchanged(request, await self._reports.answer(request, user))

    def _route(self, path: str, **handlers: Handler[Response]) -> Route:
        async def endpoint(request: Request) -> Response:
            method = "GET" if request.method == "HEAD" else request.method
            answer = await self._run(handlers[method], request)
            return unless_unchanged(request, answer) if method == "GET" else answer

        return Route(path, endpoint, methods=list(handlers))

    async def _run(self, handler: Handler[Answer], request: Request) -> Answer:
        if not self._keys.may_be_known(_key_of(request)):
            raise wrong_key()
        body, loop = await read_body(request), asyncio.get_running_loop()
        if self._waiting >= _MOST_WAITING:
            raise TryAgainError(f"{_MOST_WAITING} requests for campaigns or delivery wait already")
        self._waiting += 1
        try:
            return await loop.run_in_executor(self._thread, self._handle, handler, request, body)
        finally:
            self._waiting -= 1

    def _handle(self, handler: Handler[Answer], request: Request, body: bytes) -> Answer:
        self._store.drop_if_dead()
        try:
            if not (user := self._keys.user_with(self._store, digest_of(_key_of(request)))):
                raise wrong_key()
            if request.method not in ("GET", "HEAD"):
                user.require_editor()
            return handler(Access(self._store, user), request, body)
        except AdallocError as error:
            if not isinstance(error, InputError):
                log.warning("a request for campaigns or delivery failed: %s", error)
            raise


def _key_of(request: Request) -> str:
    return bearer_key(request).decode(errors="replace")
