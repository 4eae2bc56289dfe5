"""The trainer as a service: watch the stream's clock, and publish a plan whenever one is due."""

import logging
import time
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from adalloc.allocators import make_allocator
from adalloc.engine.candidates import Candidates
from adalloc.engine.commit import Snapshot
from adalloc.errors import AdallocError, InputError, UnavailableError
from adalloc.formats.files.calendars import read_calendar
from adalloc.ledger.redis import plans
from adalloc.ledger.redis.campaigns import no_campaigns, read_catalog
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.expected import expect, read_expected
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.model.calendar import Calendar
from adalloc.model.catalog import Catalog
from adalloc.model.periods import BEGINNING, BUCKET, rfc3339
from adalloc.model.plan import Plan, next_training
from adalloc.model.progress import Progress
from adalloc.monitor import metrics
from adalloc.monitor.health import Health
from adalloc.monitor.http import health_routes, listening
from adalloc.monitor.metrics import Meters
from adalloc.monitor.page import StatusCache
from adalloc.monitor.serving import beating
from adalloc.settings import Settings
from adalloc.trainer.bound import update_bound_prices
from adalloc.trainer.forecasting.forecast import Forecaster
from adalloc.trainer.forecasting.history import History
from adalloc.trainer.learning.stored import Learner
from adalloc.trainer.planner import train
from adalloc.trainer.reach import tables_to_train
from adalloc.trainer.stored import StoredSample

log = logging.getLogger(__name__)

DEFAULT_PORT = 9465
_POLL_SECONDS = 0.1  # seconds between looks at the stream's clock

VERDICTS = {
    "published": "published",
    "no_traffic": "there is no sampled traffic or no campaign yet; serve some, or give --history",
    "worse": "the new plan did worse on the forecast, so the old one stays",
    "not_finite": "the new plan is not finite, so the old one stays",
    "overtaken": "another trainer published first",
    "held": "plans are held after a rollback; see `adalloc plans release`",
    "halted": "serving is halted, and the ledger cannot be trusted",
}


class Round(NamedTuple):
    """What the last round of training knew."""

    now: int | None
    due: int | None
    campaigns_version: int
    commits: int
    wall_time: float


class Trainer:
    def __init__(self, settings: Settings, store: Store) -> None:
        self._settings, self._store = settings, store
        self._allocator = make_allocator(settings.allocator, settings.seed)
        self._calendar = read_calendar(settings.calendar)
        self.plan: Plan | None = None
        self.now: int | None = None
        self.forget()

    def forget(self) -> None:
        self._sample = StoredSample(self._store, Candidates(Catalog([], version=-1)))
        self._forecaster = Forecaster()
        self._learner = Learner(self._store)
        self._last: Round | None = None

    def is_due(self) -> bool:
        snapshot, last = read_snapshot(self._store), self._last
        if not snapshot.campaigns_version:
            raise UnavailableError(no_campaigns(self._store))
        self._follow_plan(snapshot)
        if (now := Progress(snapshot.positions).now) is not None:
            self.now = now
        if last is None or snapshot.campaigns_version != last.campaigns_version:
            return True
        has_waited = time.monotonic() - last.wall_time >= self._settings.train_interval
        if snapshot.commits == last.commits:
            return has_waited and (self.plan is None or self.plan.made_at != last.now)
        if now is None or last.now is None or last.due is None:
            return True
        return has_waited or not last.now - BUCKET <= now < last.due

    def train(self) -> str:
        """One round. Returns one of `VERDICTS`."""
        store = self._store
        snapshot = read_snapshot(store)
        is_edited = snapshot.campaigns_version != self._sample.candidates.catalog.version
        if is_edited and not self._sample.take_up(read_catalog(store)):
            self._forecaster = Forecaster()
        candidates = self._sample.candidates
        progress = Progress(snapshot.positions)
        self._sample.refresh(progress)
        history = History(self._sample)
        self.now = now = progress.now if progress.latest is not None else history.end
        due = None if now is None else next_training(now, history.first_bucket * BUCKET)
        self._last = Round(now, due, candidates.catalog.version, snapshot.commits, time.monotonic())
        if now is None:
            return "no_traffic"
        if snapshot.halted or plans.is_held(store):
            return "halted" if snapshot.halted else "held"

        tables = tables_to_train(candidates.catalog, now)
        self._follow_plan(snapshot)
        previous = self.plan if self.plan and self.plan.made_at <= now else None
        catalog, rates = candidates.catalog, previous.rates if previous else None
        ledger, expected = read_expected(store, catalog, now, tables, rates)
        if catalog.learns_rates:
            rates = self._learner.model(catalog, ledger, now, expected, rates)
            expected = expected and expect(store, catalog, ledger, now, rates)
        if expected:
            candidates, ledger = expected.candidates(candidates), expected.ledger(ledger)
        history = History(self._sample, expected, self._latest_calendar())
        forecast = self._forecaster.forecast(history, candidates.catalog, now, previous)
        training = train(candidates, self._allocator, forecast, ledger, previous, for_status=True)
        # Before the plan, so that whoever waits for a plan finds the day's prices too.
        update_bound_prices(store, candidates, forecast, training.plan or previous)
        if training.plan is None:
            return training.verdict
        if (
            plan := plans.publish(store, replace(training.plan, rates=rates), snapshot.plan_version)
        ) is None:
            return "overtaken"
        self.plan = plan
        return training.verdict  # a plan that is kept is published again, with today's drift

    def announce(self) -> None:
        """Let workers with a backlog know how far they may go."""
        trained_to = self._last.now if self._last else None
        plans.announce(self._store, BEGINNING if trained_to is None else trained_to)

    def withdraw(self) -> None:
        with suppress(UnavailableError):
            plans.announce(self._store, None)

    def describe(self, verdict: str) -> str:
        if verdict != "published" or (plan := self.plan) is None:
            return f"no new plan: {VERDICTS.get(verdict, verdict)}"
        return (
            f"published plan {plan.version} for {rfc3339(plan.made_at)}, from {plan.sampled:,} "
            f"events: gap {plan.gap:.2%}, drift {plan.drift:.2f}, fallback {plan.fallback:.2f}"
        )

    def _latest_calendar(self) -> Calendar:
        """A bad edit of the file must not stop training."""
        try:
            self._calendar = read_calendar(self._settings.calendar)
        except InputError as error:
            log.error("keeping the last good calendar: %s", error)
        return self._calendar

    def _follow_plan(self, snapshot: Snapshot) -> None:
        if snapshot.plan_version != (self.plan.version if self.plan else 0):
            try:
                self.plan = plans.read_plan(self._store, snapshot.plan_version)
            except UnavailableError:
                raise
            except AdallocError:  # damaged: the next plan replaces it
                self.plan = None


def keep_training(settings: Settings, trainer: Trainer, health: Health) -> None:
    meters = Meters("trainer")
    meters.show_plan(lambda: trainer.plan, lambda: trainer.now)
    meters[metrics.PLAN_GAP].set_function(lambda: trainer.plan.gap if trainer.plan else 0)
    for verdict in VERDICTS:
        meters[metrics.TRAININGS].labels(verdict)
    routes = {**health_routes(health, meters), **StatusCache(settings).routes()}
    with (
        listening(settings.http_address, DEFAULT_PORT, routes),
        beating(settings, "trainer", health),
    ):
        while not health.stopping.wait(_POLL_SECONDS):
            try:
                if trainer.is_due():
                    with meters[metrics.TRAINING_TIME].time():
                        verdict = trainer.train()
                    meters[metrics.TRAININGS].labels(verdict).inc()
                    log.info("%s", trainer.describe(verdict))
                trainer.announce()
                health.report(None)
            except UnavailableError as error:
                trainer.forget()
                health.back_off(str(error))
    trainer.withdraw()
    log.info("stopped")
