"""`adalloc console`: serve pages until told to stop. It needs Redis, and not Kafka."""

import gc
import logging
from contextlib import closing
from importlib import import_module

import uvloop

from adalloc.api.server import Server, listen_on
from adalloc.console.app import Console
from adalloc.errors import InputError
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.keys import read_grants
from adalloc.monitor.health import Health
from adalloc.settings import Settings

log = logging.getLogger(__name__)

_CLIENT_TIMEOUT_SECONDS = 120  # enough to upload a large file on a slow line


def serve(settings: Settings, health: Health) -> None:
    """A Redis that is unreachable at the start is an error. Later, the pages say so."""
    if settings.console_user_header and not (settings.trusted_proxies and settings.console_url):
        raise InputError(
            "anyone could send ADALLOC_CONSOLE_USER_HEADER: also set ADALLOC_CONSOLE_PROXIES to "
            "the proxy's address, and ADALLOC_CONSOLE_URL to where browsers reach it"
        )
    if settings.facts:
        import_module("adalloc.reports.query")  # it takes a while, and its extra may be missing
    with closing(Store(settings)) as store:
        if not (read_grants(store) or settings.named_admin_keys):
            log.warning("nobody can sign in yet: run `adalloc keys create NAME --role admin`")
    with closing(Console(settings)) as console, listen_on(settings.console_address) as listener:
        console.warm_up()
        gc.freeze()  # or every collection would walk all the campaigns
        gc.set_threshold(50_000)
        health.report(None)
        log.info("the console is at %s", settings.console_url or _own_url(settings))
        # A proxy is trusted by its own address, which X-Forwarded-For must not replace.
        server = Server(console.app, _CLIENT_TIMEOUT_SECONDS, health, proxy_headers=False)
        uvloop.run(server.serve([listener]))
    log.info("stopped")


def _own_url(settings: Settings) -> str:
    return f"http://{settings.console_address}/"
