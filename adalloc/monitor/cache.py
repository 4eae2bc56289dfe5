"""The deployment's status for the HTTP threads, which read Redis on a connection of their own."""

import threading
import time

import msgspec

from adalloc.ledger.redis.connection import Store
from adalloc.monitor.chart import Chart
from adalloc.monitor.http import Reply, Routes
from adalloc.monitor.page import StatusPage
from adalloc.monitor.reader import Loaded, StatusReader
from adalloc.monitor.serving import Serving, read_serving
from adalloc.monitor.status import Status
from adalloc.settings import Settings

_BUSY_SHARE = 0.05  # however often it is asked, reading takes no more of the time than this


class StatusCache:
    def __init__(self, settings: Settings, loaded: Loaded | None = None) -> None:
        self._store = Store(settings, timeout=2)
        self._reader = StatusReader(self._store, loaded)
        self._lock = threading.Lock()
        self._status: Status | None = None
        self._good_until = 0.0

    def status(self) -> Status:
        with self._lock:
            if self._status is None or time.monotonic() >= self._good_until:
                started = time.thread_time()
                self._status = self._reader.read()
                rest = min(5, (time.thread_time() - started) / _BUSY_SHARE)
                self._good_until = time.monotonic() + rest
            return self._status

    def chart(self, campaign_id: str) -> Chart | None:
        with self._lock:
            return self._reader.chart(campaign_id)

    def serving(self) -> Serving:
        with self._lock:
            return read_serving(self._store)

    def routes(self) -> Routes:
        return {
            **StatusPage(self.status, self.chart, self.serving).routes(),
            "/status.json": lambda: Reply(msgspec.json.encode(self.status()), "application/json"),
        }
