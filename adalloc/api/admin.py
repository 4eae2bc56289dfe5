"""What the routes behind the admin keys share."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from adalloc.api import advertisers, campaigns, delivery, history
from adalloc.api.http import Key, TryAgainError, read_body, unless_unchanged, wrong_key
from adalloc.errors import AdallocError, InputError, UnavailableError
from adalloc.settings import Settings
from adalloc.store.connection import Store

log = logging.getLogger(__name__)

Handler = Callable[[Store, Request, bytes], Response]

_MOST_WAITING = 100


class Admin:
    """Handlers block, so they take turns on a thread and a connection that no decision uses."""

    def __init__(self, settings: Settings) -> None:
        self._keys = [(name, Key(key)) for name, key in settings.named_admin_keys]
        self._store = Store(settings)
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
            self._route("/v1/history", GET=history.list_all),
            self._route("/v1/history/{id}/undo", POST=history.undo),
            self._route("/v1/delivery", GET=delivery.report),
        ]

    def _route(self, path: str, **handlers: Handler) -> Route:
        async def endpoint(request: Request) -> Response:
            method = "GET" if request.method == "HEAD" else request.method
            answer = await self._run(handlers[method], request)
            return unless_unchanged(request, answer) if method == "GET" else answer

        return Route(path, endpoint, methods=list(handlers))

    async def _run(self, handler: Handler, request: Request) -> Response:
        if not (names := [name for name, key in self._keys if key.is_sent_with(request)]):
            raise wrong_key()
        request.state.editor = names[0]
        body, loop = await read_body(request), asyncio.get_running_loop()
        if self._waiting >= _MOST_WAITING:
            raise TryAgainError(f"{_MOST_WAITING} requests for campaigns or delivery wait already")
        self._waiting += 1
        try:
            return await loop.run_in_executor(self._thread, self._handle, handler, request, body)
        finally:
            self._waiting -= 1

    def _handle(self, handler: Handler, request: Request, body: bytes) -> Response:
        # Redis may have restarted or hung up since the last call. An edit cannot safely be sent
        # twice, so a harmless command finds that out, and the handler gets a new connection.
        with suppress(UnavailableError), self._store.redis() as client:
            client.exists(self._store.prefix)
        try:
            return handler(self._store, request, body)
        except AdallocError as error:
            if not isinstance(error, InputError):
                log.warning("a request for campaigns or delivery failed: %s", error)
            raise
