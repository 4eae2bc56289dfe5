"""Run several API processes on one address. Each is a source of its own, as if started by hand."""

import logging
import multiprocessing
import os
import sys
import threading
from multiprocessing.process import BaseProcess

from adalloc.api.server import listen_on, require_safe_address
from adalloc.errors import AdallocError
from adalloc.monitor.health import Health
from adalloc.monitor.logs import set_up_logs
from adalloc.settings import Settings

log = logging.getLogger(__name__)

_LOOK_EVERY_SECONDS = 1.0


def supervise(settings: Settings, health: Health) -> None:
    """Replace any process that dies, until told to stop. One that cannot start ends them all."""
    require_safe_address(settings)
    listen_on(settings.api_address).close()  # or they might share it with another deployment
    each_own = settings_by_process(settings)
    first = list(map(_start, each_own))
    running = first.copy()
    try:
        while not health.stopping.wait(_LOOK_EVERY_SECONDS):
            for at, process in enumerate(running):
                if (status := process.exitcode) is None:
                    continue
                # A replacement may fail for an outage, which the others are waiting out.
                if status > 0 and process is first[at]:
                    raise AdallocError("an API process failed: the log above says why")
                log.error("process %d ended with status %d, and is replaced", process.pid, status)
                running[at] = _start(each_own[at])
    finally:
        for process in running:
            process.terminate()
        for process in running:
            process.join()


def settings_by_process(settings: Settings) -> list[Settings]:
    """Each has metrics of its own, on the ports from that of ADALLOC_HTTP_ADDRESS upwards."""
    count = _cores() if settings.api_processes == "auto" else settings.api_processes
    host, _, port = (settings.http_address or ":0").rpartition(":")
    if not int(port):
        return [settings] * count
    addresses = (f"{host}:{int(port) + at}" for at in range(count))
    return [settings.model_copy(update={"http_address": each}) for each in addresses]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def _start(settings: Settings) -> BaseProcess:
    process = multiprocessing.get_context("spawn").Process(target=_serve, args=(settings,))
    process.start()
    log.info("started process %d", process.pid)
    return process


def _serve(settings: Settings) -> None:
    health = Health()
    health.stop_on_signals()
    set_up_logs(settings)
    threading.Thread(target=_stop_with_parent, args=(health,), daemon=True).start()
    from adalloc.api import service  # the supervisor has no use for the engine

    try:
        service.serve(settings, health)
    except AdallocError as error:
        log.error("%s", error)
        sys.exit(1)


def _stop_with_parent(health: Health) -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        health.stopping.set()
