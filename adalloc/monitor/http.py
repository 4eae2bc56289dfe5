"""The read-only HTTP address of a worker or a trainer."""

import logging
import socket
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import TCPServer
from typing import NamedTuple
from urllib.parse import unquote

from prometheus_client import generate_latest

from adalloc.errors import AdallocError
from adalloc.monitor.health import Health
from adalloc.monitor.metrics import READY, Meters

log = logging.getLogger(__name__)


class Reply(NamedTuple):
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: int = 200
    headers: Mapping[str, str] = {}


# A path that ends in "?" takes its query, unquoted, as an argument.
Routes = Mapping[str, Callable[..., Reply]]


def health_routes(
    health: Health, meters: Meters, more_metrics: Callable[[], bytes] = bytes
) -> Routes:
    meters[READY].set_function(lambda: health.trouble is None)

    def answer(trouble: str | None) -> Reply:
        return Reply(f"{trouble or 'ok'}\n".encode(), status=503 if trouble else 200)

    exposition = "text/plain; version=0.0.4; charset=utf-8"
    return {
        "/healthz": lambda: answer(None if health.is_alive else "the main loop is stuck"),
        "/readyz": lambda: answer(health.trouble),
        "/metrics": lambda: Reply(generate_latest(meters.registry) + more_metrics(), exposition),
    }


@contextmanager
def listening(address: str | None, default_port: int, routes: Routes) -> Iterator[None]:
    """Serve the routes. With no address it uses loopback, on a free port if another process has the
    default."""
    host, _, port = (address or f"127.0.0.1:{default_port}").rpartition(":")
    try:
        server = _Server(host.strip("[]"), int(port), routes)
    except OSError as error:
        if address:
            raise AdallocError(f"cannot listen on {address}: {error.strerror}") from None
        server = _Server(host, 0, routes)
    threading.Thread(target=server.serve_forever, args=(0.2,), daemon=True).start()
    log.info("status and metrics are at http://%s:%d", host or "0.0.0.0", server.server_address[1])
    with server:
        try:
            yield
        finally:
            server.shutdown()


class _Server(ThreadingHTTPServer):
    def __init__(self, host: str, port: int, routes: Routes) -> None:
        self.routes = routes
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Handler)

    def server_bind(self) -> None:
        TCPServer.server_bind(self)  # without the parent's DNS lookup, which can hang

    def handle_error(self, *_: object) -> None:
        log.exception("an HTTP request failed")


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def do_GET(self) -> None:
        try:
            reply = self._answer()
        except AdallocError as error:
            reply = Reply(f"{error}\n".encode(), status=503)
        except Exception:
            log.exception("cannot answer %s", self.path)
            reply = Reply(b"internal error: see the log\n", status=500)
        headers = {
            "Content-Type": reply.content_type,
            "Content-Length": str(len(reply.body)),
            "Cache-Control": "no-store",
            "X-Content-Type-Options": "nosniff",
            **reply.headers,
        }
        with suppress(ConnectionError):
            self.send_response(reply.status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            if self.command == "GET":
                self.wfile.write(reply.body)

    do_HEAD = do_GET

    def _answer(self) -> Reply:
        routes, (path, _, query) = self.server.routes, self.path.partition("?")
        if route := routes.get(f"{path}?"):
            return route(unquote(query))
        return routes[path]() if path in routes else Reply(b"not found\n", status=404)

    def log_message(self, *_: object) -> None:
        """Probes and scrapes would drown the log."""
