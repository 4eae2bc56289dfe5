"""One member of the consumer group. `daemon.assignment` serves the partitions that it is given."""

import logging
from collections.abc import Iterable
from contextlib import ExitStack, closing
from enum import Enum, auto

from adalloc.broker import trust
from adalloc.broker.base import Broker, Consumer
from adalloc.broker.expiry import Expiry
from adalloc.broker.publish import Publisher
from adalloc.broker.watch import Watch
from adalloc.daemon.assignment import OwnedPartitions
from adalloc.daemon.notices import OwnedNotices
from adalloc.daemon.partition import DivergedError, RewoundError
from adalloc.engine.commit import Snapshot
from adalloc.engine.loop import OvertakenError
from adalloc.engine.service import AllocationService
from adalloc.errors import UnavailableError
from adalloc.formats.codecs import codec_for
from adalloc.ledger.redis.campaigns import no_campaigns
from adalloc.ledger.redis.commit import RedisLedger
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.rules import StoredRules
from adalloc.monitor.counting import WorkerMetrics

log = logging.getLogger(__name__)


class State(Enum):
    VERIFYING = auto()  # at the start and after any trouble: may the ledger be trusted?
    JOINING = auto()  # it may; the worker has yet to take up the partitions that it is given
    SERVING = auto()


class Worker:
    """`step` may raise AdallocError at any point, and may always be called again."""

    def __init__(self, broker: Broker, store: Store, metrics: WorkerMetrics, watch: Watch) -> None:
        self._broker, self._store, self._metrics, self._watch = broker, store, metrics, watch
        self._settings = settings = broker.settings
        self._codec = codec_for(settings)
        self.rules = StoredRules(settings, store)
        self.service = self._new_service(trust.first_snapshot(store))
        self.state = State.VERIFYING
        self.owned: OwnedPartitions | None = None
        self._notices: OwnedNotices | None = None
        self._notice_consumer: Consumer | None = None
        self._has_notices_waiting = False
        self._clients: tuple[Consumer, Publisher] | None = None
        self._closers = ExitStack()

    @property
    def offsets(self) -> dict[int, int]:
        """The committed offset of each partition that it owns. Any thread may ask."""
        return owned.offsets if (owned := self.owned) else {}

    def step(self) -> None:
        state, self.state = self.state, State.VERIFYING  # which is where an exception leaves it
        try:
            if state is State.VERIFYING or self._watch.must_verify.is_set():
                self._verify_ledger()
                self.state = State.JOINING
            else:
                self.state = self._poll_and_serve()
        except (OvertakenError, RewoundError):
            log.info("the ledger or a partition has moved: taking up again from Redis")
        except DivergedError as error:
            trust.halt_as_diverged(self._store, self._settings.impressions_topic, str(error))

    def finish(self) -> None:
        """See the last batch delivered. If this fails, the partitions' next owner sends it."""
        if self.owned and self.state is not State.VERIFYING:
            self.owned.catch_up(is_last=True)
            if self._notices:
                self._notices.catch_up()

    def disconnect(self) -> None:
        """Leave the group, so that another worker gets the partitions."""
        self.state, self.owned, self._clients = State.VERIFYING, None, None
        self._notices = self._notice_consumer = None
        self._closers.close()
        self._broker.close()

    def _verify_ledger(self) -> None:
        self.owned = self._notices = None
        self._watch.must_verify.clear()
        self._store.require_writable()
        if self._clients:
            self._clients[1].flush()  # what is in flight may be the only trace of a lost commit
        self._make_missing(self._settings.topics)
        snapshot = trust.trusted_snapshot(self._broker, self._store, self.service.snapshot)
        if not snapshot.campaigns_version:
            raise UnavailableError(no_campaigns(self._store))
        trust.require_same_topic(self._broker, self._store, snapshot)
        self.service = self._new_service(snapshot)

    def _new_service(self, snapshot: Snapshot) -> AllocationService:
        self.rules.forget()
        ledger = RedisLedger(self._store, self._settings.sample_size)
        return AllocationService(ledger, self.rules, snapshot)

    def _poll_and_serve(self) -> State:
        consumer, publisher = self._connected()
        if self.owned and self.owned.assignment == consumer.assignment:
            self.owned.poll(may_wait=not self._has_notices_waiting)
        if self.owned and self.owned.assignment == consumer.assignment:
            self.owned.serve()
            if self.rules.takes_notices:
                self._serve_notices(publisher)
            return State.SERVING if consumer.assignment.stable else State.JOINING
        self._take_up(consumer, publisher)
        return State.JOINING

    def _take_up(self, consumer: Consumer, publisher: Publisher) -> None:
        self.owned = None
        publisher.flush()
        self.owned = OwnedPartitions(
            self._settings,
            self.service,
            self._codec,
            consumer,
            publisher,
            self._metrics,
            on_gap=self._watch.gaps.append,
        )
        trust.require_no_lost_tail(self._broker, self._store, self.owned.offsets)
        if consumer.assignment.stable:
            log.info("partitions: %s", ", ".join(map(str, self.owned.partitions)) or "none")

    def _serve_notices(self, publisher: Publisher) -> None:
        consumer = self._notice_consumer = self._notice_consumer or self._join_for_notices()
        if self._notices is None or self._notices.assignment != consumer.assignment:
            self._notices = None
            publisher.flush()
            expiry = Expiry(self.service, self._store, self._watch)
            self._notices = OwnedNotices(
                self._settings, self.service, consumer, publisher, self._metrics, expiry
            )
        self._has_notices_waiting = self._notices.serve()

    def _join_for_notices(self) -> Consumer:
        """In a group of their own, so that a deployment without holds never meets them."""
        self._make_missing(self._settings.billing_topics)
        self._watch.reads_notices = True
        consumer = self._broker.member(self._settings.notices_topic, self._settings.notices_group)
        return self._closers.enter_context(closing(consumer))

    def _make_missing(self, topics: Iterable[str]) -> None:
        for topic in self._broker.ensure_topics(topics):
            count = len(self._broker.partitions(topic))
            size = "one partition" if count == 1 else f"{count} partitions"
            log.warning("made the topic %s, with %s: see `adalloc topics create`", topic, size)

    def _connected(self) -> tuple[Consumer, Publisher]:
        if self._clients is None:
            keep = self._closers.enter_context
            publisher = keep(closing(Publisher(self._broker, self._store)))
            topic, group = self._settings.impressions_topic, self._settings.group
            consumer = keep(closing(self._broker.member(topic, group)))
            self._clients = consumer, publisher
        return self._clients
