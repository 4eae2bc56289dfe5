"""`adalloc serve`: keep a worker going through outages until it is told to stop."""

import gc
import logging
from collections.abc import Iterator
from contextlib import suppress

from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from adalloc.broker import open_broker
from adalloc.broker.base import BrokerError
from adalloc.daemon.cashier import Cashier, OvertakenError
from adalloc.daemon.readings import Readings
from adalloc.daemon.warm_up import warm_up
from adalloc.daemon.watch import Watch
from adalloc.daemon.worker import Worker
from adalloc.errors import AdallocError, HaltedError, UnavailableError
from adalloc.model.progress import Progress
from adalloc.monitor import metrics
from adalloc.monitor.cache import StatusCache
from adalloc.monitor.health import Health
from adalloc.monitor.http import health_routes, listening
from adalloc.monitor.ledger_metrics import LedgerMetrics, family
from adalloc.monitor.metrics import Meters
from adalloc.settings import Settings
from adalloc.store.connection import Store
from adalloc.store.safety import require_permissions, risks

log = logging.getLogger(__name__)

DEFAULT_PORT = 9464


def serve(settings: Settings, health: Health) -> None:
    """A server that is unreachable at the start is an error. Later it is waited for."""
    store, meters, broker = Store(settings), Meters("worker"), open_broker(settings)
    readings = Readings(meters)
    cashier = Cashier(settings, store, readings)
    require_permissions(store)
    broker.topics()
    for risk in risks(store):
        log.warning("%s", risk)
    log.info("serving with %s, through %s", settings.allocator, broker.client)

    def committed() -> dict[int, int]:
        owned = cashier.partitions
        return {at: owned[at].position.next_offset for at in worker.partitions if at in owned}

    watch = Watch(settings, health, meters, committed)
    worker = Worker(broker, store, cashier, readings, watch)
    status_cache = StatusCache(settings, lambda: (cashier.rules.engine.catalog, cashier.rules.plan))
    _connect_meters(meters, worker, cashier, watch)
    ledger = LedgerMetrics(status_cache, settings.campaign_series, lambda: 0 in worker.partitions)
    routes = {**health_routes(health, meters, ledger.text), **status_cache.routes()}
    with listening(settings.http_address, DEFAULT_PORT, routes):
        cashier.rules.refresh(cashier.snapshot)
        warm_up(cashier.rules.engine)
        # A batch makes many short-lived objects and no cycles; walking them all would be waste.
        gc.freeze()
        gc.set_threshold(200_000)
        watch.start()
        try:
            while not health.stopping.is_set():
                _step(worker, health, meters)
        finally:
            health.stopping.set()
            with suppress(AdallocError, OvertakenError):
                worker.finish()
            worker.disconnect()
            watch.join(timeout=2)
    log.info("stopped")


def _step(worker: Worker, health: Health, meters: Meters) -> None:
    try:
        worker.step()
    except HaltedError as error:
        meters[metrics.BEHIND].set(1)
        health.back_off(str(error), logging.ERROR)
    except UnavailableError as error:
        if isinstance(error, BrokerError):
            worker.disconnect()
        health.back_off(str(error))
    else:
        if worker.has_joined:
            meters[metrics.BEHIND].set(0)
            health.report(None)


def _connect_meters(meters: Meters, worker: Worker, cashier: Cashier, watch: Watch) -> None:
    class Lag(Collector):
        def collect(self) -> Iterator[GaugeMetricFamily]:
            yield family(metrics.LAG, (((str(at),), lag) for at, lag in watch.lag().items()))

    meters.registry.unregister(meters[metrics.LAG])
    meters.registry.register(Lag())
    meters[metrics.PARTITIONS].set_function(lambda: len(worker.partitions))
    meters.show_plan(lambda: cashier.rules.plan, lambda: Progress(cashier.snapshot.positions).now)
