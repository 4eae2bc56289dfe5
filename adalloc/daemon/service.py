"""`adalloc serve`: keep a worker going through outages until it is told to stop."""

import gc
import logging
import math
import time
from collections.abc import Iterator
from contextlib import suppress

from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from adalloc.broker import open_broker
from adalloc.broker.base import BrokerError
from adalloc.broker.watch import Watch
from adalloc.daemon.worker import State, Worker
from adalloc.engine.commit import Snapshot
from adalloc.engine.warm_up import warm_up
from adalloc.errors import AdallocError, HaltedError, UnavailableError
from adalloc.formats.codecs import make_codec
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.safety import require_permissions, risks
from adalloc.model.progress import Progress
from adalloc.monitor import metrics
from adalloc.monitor.counting import WorkerMetrics
from adalloc.monitor.health import Health
from adalloc.monitor.http import health_routes, listening
from adalloc.monitor.ledger_metrics import LedgerMetrics, family
from adalloc.monitor.metrics import Meters
from adalloc.monitor.page import StatusCache
from adalloc.monitor.serving import beating
from adalloc.monitor.unserved import findings
from adalloc.settings import Settings

log = logging.getLogger(__name__)

DEFAULT_PORT = 9464
_LEAVE_AFTER_SECONDS = 4  # without serving, after which the partitions should go to another worker
_REPEAT_AFTER_SECONDS = 300


def serve(settings: Settings, health: Health) -> None:
    """A server that is unreachable at the start is an error. Later it is waited for."""
    store, meters, broker = Store(settings), Meters("worker"), open_broker(settings)
    watch = Watch(settings, health, meters)
    worker = Worker(broker, store, WorkerMetrics(meters), watch)
    require_permissions(store)
    broker.brokers()
    for risk in risks(store):
        log.warning("%s", risk)
    log.info("serving with %s, through %s", settings.allocator, broker.client)

    rules = worker.rules
    status_cache = StatusCache(settings, lambda: (rules.engine.catalog, rules.plan))
    _connect_meters(meters, worker, watch)
    ledger = LedgerMetrics(status_cache, settings.campaign_series, lambda: 0 in worker.offsets)
    routes = {**health_routes(health, meters, ledger.text), **status_cache.routes()}
    with (
        listening(settings.http_address, DEFAULT_PORT, routes),
        beating(settings, "worker", health),
    ):
        warm_up(rules.engine)
        make_codec(settings.input_format).decode([b"{}"])
        # A batch makes many short-lived objects and no cycles; walking them all would be waste.
        gc.freeze()
        gc.set_threshold(200_000)
        watch.start()
        try:
            _keep_serving(worker, health, meters)
        finally:
            health.stopping.set()
            with suppress(AdallocError):
                worker.finish()
            worker.disconnect()
            watch.join(timeout=2)
    log.info("stopped")


def _keep_serving(worker: Worker, health: Health, meters: Meters) -> None:
    worked_at, unserved_log = time.monotonic(), _UnservedLog()
    while not health.stopping.is_set():
        try:
            worker.step()
        except (HaltedError, UnavailableError) as error:
            if (
                isinstance(error, BrokerError)
                or time.monotonic() - worked_at > _LEAVE_AFTER_SECONDS
            ):
                worker.disconnect()
            if is_halted := isinstance(error, HaltedError):
                meters[metrics.BEHIND].set(1)
            health.back_off(str(error), logging.ERROR if is_halted else logging.WARNING)
        else:
            if worker.state is State.SERVING:
                worked_at = time.monotonic()
                meters[metrics.BEHIND].set(0)
                health.report(None)
                unserved_log.note(worker.service.snapshot)


class _UnservedLog:
    """Say why much of the traffic goes unserved, and say it again now and then while it does."""

    def __init__(self) -> None:
        self._commits = 0
        self._logged_at: dict[str, float] = {}

    def note(self, snapshot: Snapshot) -> None:
        now, has_moved = time.monotonic(), snapshot.commits != self._commits
        for each in findings(snapshot.recent_outcomes) if has_moved else ():
            if now - self._logged_at.get(each.reason, -math.inf) >= _REPEAT_AFTER_SECONDS:
                log.log(logging.ERROR if each.is_severe else logging.WARNING, "%s", each.text)
                self._logged_at[each.reason] = now
        self._commits = snapshot.commits


def _connect_meters(meters: Meters, worker: Worker, watch: Watch) -> None:
    class Lag(Collector):
        def collect(self) -> Iterator[GaugeMetricFamily]:
            lags = watch.lag(worker.offsets).items()
            yield family(metrics.LAG, (((str(at),), lag) for at, lag in lags))

    meters.registry.unregister(meters[metrics.LAG])
    meters.registry.register(Lag())
    meters[metrics.PARTITIONS].set_function(lambda: len(worker.offsets))
    meters.show_plan(
        lambda: worker.rules.plan, lambda: Progress(worker.service.snapshot.positions).now
    )
