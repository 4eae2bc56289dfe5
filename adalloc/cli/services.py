"""The commands that run until they are stopped: serve, train, record, api and console."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from adalloc.cli.options import (
    BILLING,
    FACTS,
    INPUT,
    KAFKA,
    LOGS,
    REDIS,
    REPORTS,
    SERVICE,
    with_settings,
)
from adalloc.cli.terminal import report_problems, say
from adalloc.errors import AdallocError, InputError
from adalloc.formats.files.problems import Problems
from adalloc.monitor.health import Health
from adalloc.monitor.logs import set_up_logs
from adalloc.settings import Settings

log = logging.getLogger(__name__)

_SERVING = ("batch_size", "duplicate_window", "max_", "campaign_series", "facts_attributes")
_SERVER = ("httptools", "starlette", "uvicorn", "uvloop")
_LIBRARIES = {"api": _SERVER, "console": (*_SERVER, "python_multipart")}


@with_settings(*REDIS, *KAFKA, *SERVICE, *INPUT, *BILLING, *_SERVING)
def serve(settings: Settings) -> None:
    """Run one worker: read events, charge the ledger, publish decisions."""
    health = _start_service(settings)
    from adalloc.daemon import service

    service.serve(settings, health)


@with_settings(*REDIS, *SERVICE, *INPUT, *LOGS, "train_interval", "calendar")
def train(
    settings: Settings,
    once: Annotated[bool, typer.Option("--once", help="Train once and exit, as for cron.")] = False,
    history: Annotated[
        list[Path] | None, typer.Option(help="Log to add to the sample first; may be repeated.")
    ] = None,
) -> None:
    """Turn sampled traffic into plans for the workers."""
    set_up_logs(settings)
    from adalloc.formats.files.logs import read_log
    from adalloc.ledger.redis.campaigns import read_catalog, require_catalog
    from adalloc.ledger.redis.connection import Store
    from adalloc.trainer.job import Trainer, keep_training
    from adalloc.trainer.stored import seed_sample

    store = Store(settings)
    trainer = Trainer(settings, store)
    catalog = require_catalog(store) if once else read_catalog(store)
    if history:
        problems = Problems()
        events = read_log(history, settings=settings, problems=problems)
        count = seed_sample(store, catalog, events, settings.sample_size)
        report_problems(problems)
        if problems.count and not count:
            raise InputError("the history holds no valid event")
        log.info("sampled %d events of history", count)
    if once:
        verdict = trainer.train()
        if verdict in ("not_finite", "halted"):
            raise AdallocError(trainer.describe(verdict))
        say(trainer.describe(verdict))
        return
    health = Health()
    health.stop_on_signals()
    keep_training(settings, trainer, health)


@with_settings(*KAFKA, *FACTS, "facts_interval", "notice_hours", "http_address", "log_")
def record(settings: Settings) -> None:
    """Keep decisions, charges, sales and credits as facts, for reports and invoices."""
    health = _start_service(settings)
    from adalloc.reports import recorder

    recorder.record(settings, health)


@with_settings(
    *REDIS, *KAFKA, *SERVICE, "api_", "batch_size", "currency", "facts_attributes", *REPORTS
)
def api(settings: Settings) -> None:
    """Answer requests for ads over HTTP, on the same budgets as the workers."""
    health = _start_service(settings)
    require_extra("adalloc api")
    if settings.api_processes == 1:
        from adalloc.api import service

        service.serve(settings, health)
    else:
        from adalloc.api import processes

        processes.supervise(settings, health)


def _start_service(settings: Settings) -> Health:
    """Call this before the slow imports, so that a signal during them stops the service cleanly."""
    health = Health()
    health.stop_on_signals()
    set_up_logs(settings)
    return health


def require_extra(what: str, extra: str = "api") -> None:
    from importlib.util import find_spec

    if missing := [name for name in _LIBRARIES[extra] if not find_spec(name)]:
        lacks = f"{', '.join(missing)} not found"
        raise InputError(
            f"{what} needs the {extra} extra ({lacks}): pip install 'adalloc[{extra}]'"
        )


@with_settings(*REDIS, *REPORTS, "console_", "calendar", "currency", "log_")
def console(settings: Settings) -> None:
    """Serve the web console, in which people book, edit and watch campaigns."""
    health = _start_service(settings)
    require_extra("adalloc console", "console")
    from adalloc.console import service

    service.serve(settings, health)
