"""`adalloc serve`, `train` and `record`."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from adalloc.cli.options import BILLING, FACTS, INPUT, KAFKA, LOGS, REDIS, SERVICE, with_settings
from adalloc.cli.terminal import report_problems, say
from adalloc.errors import AdallocError, InputError
from adalloc.formats.files.problems import Problems
from adalloc.monitor.health import Health
from adalloc.monitor.logs import set_up_logs
from adalloc.settings import Settings

log = logging.getLogger(__name__)

_SERVING = ("batch_size", "duplicate_window", "max_", "campaign_series", "facts_attributes")


@with_settings(*REDIS, *KAFKA, *SERVICE, *INPUT, *BILLING, *_SERVING)
def serve(settings: Settings) -> None:
    """Run one worker: read events, charge the ledger, publish decisions."""
    health = Health()
    health.stop_on_signals()
    set_up_logs(settings)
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
    health = Health()
    health.stop_on_signals()
    set_up_logs(settings)
    from adalloc.reports import recorder

    recorder.record(settings, health)
