"""One member of the consumer group: poll, settle, publish."""

import logging
import time
from contextlib import ExitStack, closing

from adalloc.broker.base import Assignment, Broker, Consumer, Producer, Records
from adalloc.codecs import codec_for
from adalloc.daemon.backlog import Backlog
from adalloc.daemon.cashier import Cashier, OvertakenError
from adalloc.daemon.invalid import InvalidShare
from adalloc.daemon.merge import needs_witnesses
from adalloc.daemon.partition import RemadeError, RewoundError
from adalloc.daemon.publish import publish
from adalloc.daemon.readings import Readings
from adalloc.daemon.trust import halt_as_remade, require_same_topic, trusted_snapshot
from adalloc.daemon.watch import Watch
from adalloc.errors import UnavailableError
from adalloc.monitor import metrics
from adalloc.store.campaigns import no_campaigns
from adalloc.store.connection import Store

log = logging.getLogger(__name__)

_IDLE = 0.25  # seconds without a record, after which the worker catches up with Redis
_GLANCE = 0.02  # the same, while a backlog waits for the trainer
_WITNESS_WAIT = 0.25
_PROGRESS_INTERVAL = 2.0


class Worker:
    """`step` may raise AdallocError at any point, and may always be called again."""

    def __init__(
        self, broker: Broker, store: Store, cashier: Cashier, readings: Readings, watch: Watch
    ) -> None:
        self._broker, self._store, self._cashier = broker, store, cashier
        self._readings, self._watch = readings, watch
        self._settings = settings = broker.settings
        self._codec = codec_for(settings)
        self._invalid = InvalidShare(settings)
        self._clients: tuple[Consumer, Producer] | None = None
        self._closers = ExitStack()
        self._doubts: int | None = None  # the watch's count when the ledger was last checked
        self._adopted: Assignment | None = None
        self._identity: tuple[int, str | None] = (0, None)  # of the topic, in an epoch
        self._backlog = Backlog(settings.batch_size, self._codec)
        self._unread: set[int] = set()  # partitions that are not fetched for now
        self._awaits_witnesses = False
        self._noted, self._noted_at = cashier.snapshot.positions, 0.0

    @property
    def partitions(self) -> tuple[int, ...]:
        return self._adopted.partitions if self._adopted else ()

    @property
    def has_joined(self) -> bool:
        return self._adopted is not None and self._adopted.generation > 0

    def step(self) -> None:
        doubts, self._doubts = self._doubts, None  # so that an exception leads to a full check
        if doubts != self._watch.doubts:
            self._doubts = self._check_footing()
            return
        try:
            self._poll_and_serve(*self._connected())
        except (OvertakenError, RewoundError):
            log.info("the ledger or a partition has moved: taking up again from Redis")
        except RemadeError as error:
            halt_as_remade(self._store, self._settings.impressions_topic, str(error))
        else:
            self._doubts = doubts

    def finish(self) -> None:
        """See the last batch delivered. If this fails, the partitions' next owner sends it."""
        if self._clients and self._adopted and self._doubts is not None:
            self._noted_at = 0.0
            self._rest(*self._clients)

    def disconnect(self) -> None:
        self._clients = self._adopted = self._doubts = None
        self._closers.close()
        self._broker.close()

    def _check_footing(self) -> int:
        doubts, self._adopted = self._watch.doubts, None
        if self._clients:
            self._clients[1].flush()  # what is in flight may be the only trace of a lost commit
        for topic in self._broker.ensure_topics(self._settings.topics):
            log.warning("made the topic %s, with one partition: see `adalloc topics create`", topic)
        snapshot = trusted_snapshot(self._broker, self._store, self._cashier.snapshot)
        if not snapshot.campaigns_version:
            raise UnavailableError(no_campaigns(self._store))
        topic = self._settings.impressions_topic
        (epoch, before), now = self._identity, self._broker.identity(topic)
        if epoch == snapshot.epoch and snapshot.positions and before and now and before != now:
            halt_as_remade(self._store, topic, "its id has changed")
        self._identity = snapshot.epoch, now
        self._cashier.rules.forget()
        self._cashier.adopt(snapshot, ())
        return doubts

    def _connected(self) -> tuple[Consumer, Producer]:
        if self._clients is None:
            keep = self._closers.enter_context
            producer = keep(closing(self._broker.producer()))
            consumer = keep(closing(self._broker.member(self._settings.impressions_topic)))
            self._clients = consumer, producer
        return self._clients

    def _poll_and_serve(self, consumer: Consumer, producer: Producer) -> None:
        polled = self._poll(consumer)
        started = self._readings.lap("poll")
        if consumer.assignment != self._adopted:
            self._adopt(consumer, producer)
            return
        self._take_in(polled)
        backlog, cashier = self._backlog, self._cashier
        if self._awaits_witnesses:
            intakes, self._awaits_witnesses = backlog.everything(cashier.partitions), False
        else:
            if cashier.rules.engine.allocator.uses_plan:
                backlog.follow(cashier.snapshot)
            if not (intakes := backlog.due(cashier.partitions)):
                self._rest(consumer, producer)
                return
            if needs_witnesses(intakes, cashier.snapshot):
                self._awaits_witnesses = True
                time.sleep(_WITNESS_WAIT)
                return
        backlog.remove(intakes)
        self._invalid.check(intakes)
        self._readings.lap("decode")

        parcels = cashier.settle(intakes, producer.flush)
        publish(producer, self._settings, parcels)
        self._note_progress(consumer)
        self._readings.meters[metrics.BATCH_TIME].observe(self._readings.lap("produce") - started)

    def _poll(self, consumer: Consumer) -> list[Records]:
        backlog, size = self._backlog, self._settings.batch_size
        if backlog.full != self._unread and consumer.assignment == self._adopted:
            self._read_all_but(consumer, backlog.full)
        if self._awaits_witnesses or not backlog:
            return consumer.poll(size, _IDLE)
        return consumer.poll(max(1, size - backlog.ready), 0 if backlog.ready else _GLANCE)

    def _read_all_but(self, consumer: Consumer, unread: set[int]) -> None:
        owned, self._unread = self._cashier.partitions.items(), unread
        consumer.start({at: partition.resume_at for at, partition in owned if at not in unread})

    def _take_in(self, polled: list[Records]) -> None:
        for each in polled:
            if (partition := self._cashier.partitions.get(each.partition)) is None:
                raise RewoundError
            records, gap = partition.follow(each)
            if gap:
                self._watch.gaps.append(gap)
            if records:
                self._backlog.add(records)

    def _adopt(self, consumer: Consumer, producer: Producer) -> None:
        assignment, self._unread, self._awaits_witnesses = consumer.assignment, set(), False
        self._backlog = Backlog(self._settings.batch_size, self._codec)
        producer.flush()
        cashier = self._cashier
        unsent = cashier.adopt(cashier.snapshot, assignment.partitions)
        if assignment.partitions:
            owned = cashier.partitions.items()
            require_same_topic(self._broker, self._store, {at: p.position for at, p in owned})
            publish(producer, self._settings, unsent)
            self._read_all_but(consumer, set())
        if assignment.settled:
            log.info("partitions: %s", ", ".join(map(str, assignment.partitions)) or "none")
        self._adopted = assignment

    def _rest(self, consumer: Consumer, producer: Producer) -> None:
        producer.flush()
        self._cashier.release()
        self._note_progress(consumer)

    def _note_progress(self, consumer: Consumer) -> None:
        if time.monotonic() - self._noted_at < _PROGRESS_INTERVAL:
            return
        positions = {at: each.position for at, each in self._cashier.partitions.items()}
        offsets = {at: each.next_offset for at, each in positions.items() if each.next_offset >= 0}
        if offsets and positions != self._noted:
            consumer.note_progress(offsets)
        self._noted, self._noted_at = positions, time.monotonic()
