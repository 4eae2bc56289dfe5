"""`adalloc api`: serve through outages until told to stop, then drain."""

import asyncio
import gc
import logging
import socket
from collections.abc import Sequence
from contextlib import closing, suppress

import uvloop
from starlette.routing import Route

from adalloc.api.app import make_app, routes
from adalloc.api.background import Background
from adalloc.api.committer import Committer
from adalloc.api.server import Server, listen_on, require_safe_address
from adalloc.api.source import ApiSource
from adalloc.api.warm_up import warm_up_requests
from adalloc.broker import open_broker
from adalloc.engine.warm_up import warm_up
from adalloc.errors import AdallocError, InputError
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.safety import require_permissions, risks
from adalloc.model.progress import Progress
from adalloc.monitor import metrics
from adalloc.monitor.counting import WorkerMetrics
from adalloc.monitor.health import Health
from adalloc.monitor.http import health_routes, listening
from adalloc.monitor.metrics import Meters
from adalloc.monitor.page import StatusCache
from adalloc.monitor.serving import beating
from adalloc.settings import Settings

log = logging.getLogger(__name__)

DEFAULT_PORT = 9463


def serve(settings: Settings, health: Health, more_routes: Sequence[Route] = ()) -> None:
    """A server that is unreachable at the start is an error. Later it is waited for."""
    admin_keys = [key for _, key in settings.named_admin_keys]
    if settings.api_key in admin_keys:
        raise InputError(
            "ADALLOC_ADMIN_KEY and ADALLOC_ADMIN_KEYS must differ from ADALLOC_API_KEY"
        )
    if len(set(admin_keys)) < len(admin_keys):
        raise InputError("ADALLOC_ADMIN_KEYS: two admin keys are the same, so give each its own")
    require_safe_address(settings)
    with closing(Store(settings)) as store:
        meters, broker = Meters("api"), open_broker(settings)
        source = ApiSource(broker, store, WorkerMetrics(meters))
        for script in ("api_commit", "holds", "windows"):
            require_permissions(store, script)
        broker.brokers()
        for risk in risks(store):
            log.warning("%s", risk)
        for kafka_only in (metrics.PARTITIONS, metrics.LAG, metrics.LOST_RECORDS):
            meters.registry.unregister(meters[kafka_only])
        rules = source.rules
        meters.show_plan(
            lambda: rules.plan, lambda: Progress(source.service.snapshot.positions).now
        )
        status = StatusCache(settings, lambda: (rules.laid_out.catalog, rules.plan))
        monitoring = {**health_routes(health, meters), **status.routes()}
        committer = Committer(settings, source, health, meters)
        app = make_app(
            settings, [*more_routes, *routes(settings, committer, health, meters)], meters
        )
        background = Background(settings, source, meters)
        with (
            listening(settings.http_address, DEFAULT_PORT, monitoring),
            beating(settings, "api", health),
        ):
            warm_up(rules.engine)
            warm_up_requests(settings)
            gc.freeze()
            gc.set_threshold(50_000)
            # Only now, so that nobody waits on compiling.
            listener = listen_on(settings.api_address, is_shared=settings.api_processes != 1)
            background.start()
            log.info("deciding with %s at http://%s", settings.allocator, settings.api_address)
            uvloop.run(_run(Server(app, settings.api_client_timeout, health), listener, committer))
            committer.close()
            background.finish()
            with suppress(AdallocError):
                source.release()
    log.info("stopped")


async def _run(server: Server, listener: socket.socket, committer: Committer) -> None:
    committing = asyncio.create_task(committer.run())
    await server.serve([listener])
    committing.cancel()
