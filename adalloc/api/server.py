"""Uvicorn, with the limits that it leaves to a proxy: slow clients, long headers, pipelines."""

import ipaddress
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import httptools
import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.flow_control import FlowControl
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from adalloc.errors import AdallocError, InputError
from adalloc.monitor.health import Health
from adalloc.settings import Settings

_LONGEST_HEAD_BYTES = 64 * 1024
_PIECE_BYTES = 2048  # parsed at once; the requests in them take a hundred times as much memory
_KEEP_ALIVE_SECONDS = 75  # longer than load balancers keep an idle connection
_DRAIN_SECONDS = 8


def require_safe_address(settings: Settings) -> None:
    _, (host, _) = _resolve(settings.api_address)
    if not (settings.api_key or ipaddress.ip_address(host).is_loopback):
        raise InputError(
            f"{settings.api_address} is not loopback, so anyone could spend the budgets: set "
            "ADALLOC_API_KEY"
        )


def listen_on(address: str, is_shared: bool = False) -> socket.socket:
    """Linux deals new connections out among the processes that share an address."""
    family, resolved = _resolve(address)
    with _explained(address):
        return socket.create_server(resolved, family=family, backlog=2048, reuse_port=is_shared)


def _resolve(address: str) -> tuple[socket.AddressFamily, Any]:
    host, _, port = address.rpartition(":")
    with _explained(address):
        family, *_, resolved = socket.getaddrinfo(
            host.strip("[]") or "0.0.0.0", int(port), type=socket.SOCK_STREAM
        )[0]
    return family, resolved[:2]


@contextmanager
def _explained(address: str) -> Iterator[None]:
    try:
        yield
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise AdallocError(f"cannot listen on {address}: {cause}") from None


class Server(uvicorn.Server):
    """When asked to stop, it stops listening, answers the requests that it has, and returns."""

    def __init__(
        self, app: ASGIApp, client_timeout: float, health: Health, *, proxy_headers: bool = True
    ) -> None:
        config = uvicorn.Config(
            app,
            http=_Connection,
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,  # a URL may hold a key or a token
            server_header=False,
            proxy_headers=proxy_headers,
            timeout_keep_alive=_KEEP_ALIVE_SECONDS,
            timeout_graceful_shutdown=_DRAIN_SECONDS,
        )
        super().__init__(config)
        self._client_timeout, self._health = client_timeout, health

    def capture_signals(self) -> Any:
        return nullcontext()  # `Health` has them

    async def on_tick(self, counter: int) -> bool:
        if counter % 5 == 0:
            overdue = time.monotonic() - self._client_timeout
            for each in list(self.server_state.connections):
                if isinstance(each, _Connection):
                    each.close_if_slow(overdue)
        return await super().on_tick(counter) or self._health.stopping.is_set()


class _Flow(FlowControl):
    """Uvicorn reads on after every answer, however many requests still wait for theirs."""

    is_backed_up = False

    def resume_reading(self) -> None:
        if not self.is_backed_up:
            super().resume_reading()


class _Connection(HttpToolsProtocol):
    """One look at all connections twice a second costs less than a timer for each request."""

    flow: _Flow
    _unparsed = b""  # read, but behind requests that wait for their turn
    _reading_since: float | None = None  # of a request that is not yet whole
    _writing_since: float | None = None  # of an answer that the client is not taking
    _head_bytes: int | None = 0  # None while a body is being read

    def close_if_slow(self, overdue: float) -> None:
        if self._writing_since and self._writing_since < overdue:
            self.transport.abort()
        elif self._reading_since and self._reading_since < overdue:
            self._refuse(b"408 Request Timeout")

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self.flow, self._reading_since = _Flow(transport), time.monotonic()

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        unparsed, at = self._unparsed + data, 0
        while at < len(unparsed) and not (self.pipeline or self.transport.is_closing()):
            self._parse(unparsed[at : at + _PIECE_BYTES])
            at += _PIECE_BYTES
        self._unparsed = unparsed[at:]
        self.flow.is_backed_up = bool(self.pipeline)
        if self.pipeline:
            self.flow.pause_reading()

    def on_response_complete(self) -> None:
        super().on_response_complete()
        if self.flow.is_backed_up and not (self.pipeline or self.transport.is_closing()):
            self.flow.is_backed_up = False
            self.flow.resume_reading()
            self.data_received(b"")

    def on_message_begin(self) -> None:
        self._reading_since = self._reading_since or time.monotonic()
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        if not self.parser.should_upgrade():
            self._head_bytes = None
            super().on_headers_complete()

    def on_message_complete(self) -> None:
        if not self.parser.should_upgrade():
            self._reading_since, self._head_bytes = None, 0
            super().on_message_complete()

    def pause_writing(self) -> None:
        self._writing_since = time.monotonic()
        super().pause_writing()

    def resume_writing(self) -> None:
        self._writing_since = None
        super().resume_writing()

    def _parse(self, piece: bytes) -> None:
        self._reading_since = self._reading_since or time.monotonic()
        if self._head_bytes is not None:
            self._head_bytes += len(piece)
        while piece:
            try:
                self.parser.feed_data(piece)
                break
            except httptools.HttpParserUpgrade as offer:
                if self.parser.get_method() == b"CONNECT":
                    return self._refuse(b"405 Method Not Allowed")
                piece = self._decline_upgrade() + piece[offer.args[0] :]
            except httptools.HttpParserError:
                return self.send_400_response("Invalid HTTP request received.")
        if self._head_bytes and self._head_bytes > _LONGEST_HEAD_BYTES:
            self._refuse(b"431 Request Header Fields Too Large")
        return None

    def _decline_upgrade(self) -> bytes:
        """Start a new parser, and return the request's head without its offer of another protocol.

        Java's own client offers HTTP/2 with a request, and the parser then passes over the body.
        """
        version = self.parser.get_http_version().encode()
        first = b"%b %b HTTP/%b\r\n" % (self.parser.get_method(), self.url, version)
        fields = (b"%b: %b\r\n" % each for each in self.headers if each[0] != b"upgrade")
        self.parser = httptools.HttpRequestParser(self)
        self.parser.set_dangerous_leniencies(lenient_data_after_close=True)  # as Uvicorn does
        return b"".join([first, *fields, b"\r\n"])

    def _refuse(self, status: bytes) -> None:
        if not self.transport.is_closing():
            head = b"HTTP/1.1 %b\r\ncontent-length: 0\r\nconnection: close\r\n\r\n" % status
            self.transport.write(head)
            self.transport.close()
