"""The demo: real servers, a real worker and trainer, and made-up traffic."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from adalloc.broker import open_broker
from adalloc.daemon.feed import feed
from adalloc.daemon.repair.verify import Audit, verify
from adalloc.errors import AdallocError
from adalloc.formats.files.campaigns import read_campaigns
from adalloc.formats.files.logs import read_log, read_records
from adalloc.formats.files.problems import Problems
from adalloc.ledger.redis.campaigns import edit_campaigns
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.local.deployment import Deployment, ServiceProcess
from adalloc.local.kafka import SESSION_TIMEOUT_MS, Kind, start_kafka
from adalloc.local.pages import Pages
from adalloc.local.redis import LocalRedis
from adalloc.local.synthetic.logs import write_workload
from adalloc.local.synthetic.market import Market
from adalloc.model.campaign import Campaign
from adalloc.model.notice import notices_source
from adalloc.monitor.reader import StatusReader
from adalloc.monitor.status import Status
from adalloc.replay import Replay, replay

_POLL_SECONDS = 0.25  # between looks at the ledger


@dataclass
class Demo:
    broker_name: str
    deployment: Deployment
    store: Store
    worker: ServiceProcess
    trainer: ServiceProcess
    campaigns: list[Campaign]
    events: Path
    has_notices: bool
    recorder: ServiceProcess | None

    def rivals(self) -> Replay:
        """Replay the same traffic under simpler rules, and solve for the optimum."""
        log = read_log([self.events], problems=Problems())
        return replay(self.campaigns, log, allocators=["weighted-balance", "greedy"])

    def await_plan(self) -> None:
        self.worker.await_ready(timeout=600)
        self.trainer.await_ready(timeout=600)

    def stream(self, events: int, seconds: float) -> Iterator[Status]:
        """Feed the events, and report a few times a second until all of it is decided."""
        reader, looked = StatusReader(self.store), 0.0
        reader.read()  # on a first run this compiles, which would leave the feed behind
        records = read_records([self.events], problems=Problems())
        with ExitStack() as stack:
            broker, pages = stack.enter_context(open_broker(self.deployment.settings)), None
            if self.has_notices:
                log = read_log([self.events], problems=Problems())
                pages = stack.enter_context(closing(Pages(broker, log)))
            for _ in feed(broker, records, rate=max(events, 1) / seconds):
                if pages:
                    pages.show_ads()
                if time.monotonic() - looked > _POLL_SECONDS:
                    self.worker.check()
                    self.trainer.check()
                    yield reader.read()
                    looked = time.monotonic()
            self.worker.wait_until(lambda: reader.read().events_ever >= events, timeout=300)
            if pages:
                self.worker.wait_until(lambda: self._has_billed_all(pages), timeout=300)
        yield reader.read()

    def _has_billed_all(self, pages: Pages) -> bool:
        pages.show_ads()
        positions = read_snapshot(self.store).positions
        sources = map(notices_source, pages.partitions)
        read = sum(max(0, positions[each].next_offset) for each in sources if each in positions)
        return pages.has_seen_all and read >= pages.notices

    def audit(self) -> Audit:
        with open_broker(self.deployment.settings) as broker:
            return verify(broker, self.store)

    def await_facts(self) -> None:
        """Wait until the recorder has read all that is published. Its sums must be the ledger's."""
        from adalloc.daemon.repair.facts import verify_facts

        def has_all() -> bool:
            if differences := (audit := verify_facts(broker, self.store)).differences:
                raise AdallocError(f"the ledger and the facts disagree: {differences[0]}")
            return not audit.unrecorded

        assert self.recorder
        with open_broker(self.deployment.settings) as broker:
            self.recorder.wait_until(has_all, timeout=300)


@contextmanager
def staged(market: Market, kind: Kind, notices: bool = False, days: int = 1) -> Iterator[Demo]:
    """Everything is stopped and deleted when the block ends, however it ends.

    One day has daily budgets, and more days are sold as flights.
    """
    with (
        local_deployment(kind, hold_seconds=3600) as (name, deployment),  # a day takes seconds
        closing(Store(deployment.settings)) as store,
    ):
        campaign_file, history, events = write_workload(
            market, deployment.folder, days=days, notices=notices, flights=days > 1
        )
        campaigns = read_campaigns(campaign_file)
        edit_campaigns(store, lambda _: campaigns)
        worker, trainer = deployment.start("serve"), deployment.start("train", "--history", history)
        recorder = deployment.start("record") if deployment.settings.facts else None
        yield Demo(name, deployment, store, worker, trainer, campaigns, events, notices, recorder)


@contextmanager
def local_deployment(kind: Kind, **settings: object) -> Iterator[tuple[str, Deployment]]:
    """A broker's name, and a deployment on it and on a Redis, in a temporary folder."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="adalloc-demo-")))
        kafka = stack.enter_context(start_kafka(kind, folder))
        redis = stack.enter_context(LocalRedis(folder))
        if find_spec("duckdb"):  # of the extra `reports`
            settings = {"facts": str(folder / "facts"), "facts_interval": 2} | settings
        deployment = Deployment(
            folder,
            kafka_bootstrap=kafka.bootstrap,
            redis_url=redis.url,
            kafka_session_timeout_ms=2 * SESSION_TIMEOUT_MS,
            **settings,
        )
        stack.callback(deployment.close)
        yield kafka.name, deployment
