"""The notices partitions of one assignment: read, bill, commit, publish; and expire holds.

A notice counts once because of the bits that it sets, not because of its offset. So a partition
that has lost records, or was made again, is simply read again from its start.
"""

import logging
import time
from bisect import bisect_left
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import groupby, repeat
from operator import attrgetter

import msgspec
from msgspec.structs import replace

from adalloc.broker.base import Consumer, Records
from adalloc.broker.expiry import Expiry, stream_time
from adalloc.broker.publish import Publisher
from adalloc.daemon.outlet import KafkaOutlet
from adalloc.daemon.partition import DivergedError, Partition, RewoundError, checksum
from adalloc.engine import loop
from adalloc.engine.billing.notices import TOO_OLD, Bill, Claim
from adalloc.engine.billing.settlement import Checkout
from adalloc.engine.commit import Advance
from adalloc.engine.outbox import DeadLetter, Outbox, dead_letter
from adalloc.engine.service import AllocationService
from adalloc.formats.codecs.base import Invalid
from adalloc.formats.codecs.notices import decode_notices, time_of, user_of
from adalloc.model.crawlers import is_crawler
from adalloc.model.notice import Charge, Sale, notices_source
from adalloc.monitor.counting import CRAWLER, WorkerMetrics
from adalloc.settings import Settings

log = logging.getLogger(__name__)

_GROUP_OFFSET_SECONDS = 2.0
_encode_lines = msgspec.json.Encoder().encode_lines


@dataclass
class _Read:
    claims: list[Claim] = field(default_factory=list)
    checkouts: list[Checkout] = field(default_factory=list)
    purchases: int = 0  # with those that have no user
    crawlers: int = 0


def _by_partition(bill: Bill) -> dict[int | None, list[Charge | Sale]]:
    found: dict[int | None, list[Charge | Sale]] = defaultdict(list)
    records: list[Charge | Sale] = [*bill.records, *bill.sales]
    for partition, run in groupby(records, attrgetter("partition")):
        found[partition] += run
    return found


class OwnedNotices:
    def __init__(
        self,
        settings: Settings,
        service: AllocationService,
        consumer: Consumer,
        publisher: Publisher,
        metrics: WorkerMetrics,
        expiry: Expiry,
    ) -> None:
        """Take up the consumer's partitions, and send what their last owner left unsent."""
        self._settings, self._service, self._metrics = settings, service, metrics
        self._consumer, self._expiry = consumer, expiry
        self._outlet = KafkaOutlet(publisher, metrics)
        self.assignment = consumer.assignment
        self._partitions: dict[int, Partition] = {}
        self._starts_over: set[int] = set()
        self._group_offsets_at = 0.0
        for number in self.assignment.partitions:
            stored = service.ledger.source(notices_source(number))
            self._partitions[number] = Partition(number, stored, 1)
            self._outlet.take_over(notices_source(number), stored)
        self._seek()

    def serve(self) -> bool:
        """Whatever has arrived, without waiting. Returns whether there was any."""
        polled = self._consumer.poll(self._settings.batch_size, 0)
        if self._consumer.assignment != self.assignment:
            return False
        if batches := self._new_among(polled):
            self._bill_and_commit(batches)
        self._expiry.advance({at: self._read_to(at) for at in self._partitions})
        if not polled and self._outlet.sent:
            self.catch_up()
        return bool(polled)

    def catch_up(self) -> None:
        loop.catch_up(self._service, self._outlet)
        self._commit_group_offsets()

    def _new_among(self, polled: list[Records]) -> list[Records]:
        batches, must_seek = [], False
        for each in polled:
            if (partition := self._partitions.get(each.partition)) is None:
                raise RewoundError
            try:
                records, _ = partition.follow(each)
            except DivergedError as error:
                log.warning("%s %s: reading it again", self._settings.notices_topic, error)
                partition.start_over()
                self._starts_over.add(partition.number)
                must_seek = True
            else:
                batches += [records] if records else []
        if must_seek:
            self._seek()
        return batches

    def _bill_and_commit(self, batches: list[Records]) -> None:
        invalid: dict[int, list[Invalid]] = {each.partition: [] for each in batches}
        read = _Read()
        self._metrics.lap("poll")
        for each in batches:
            self._read(each, read, invalid[each.partition])
        self._metrics.lap("decode")

        def advances_for(bill: Bill) -> list[Advance]:
            published = _by_partition(bill)
            return [
                self._advance(
                    each, published[each.partition], bill.too_old, invalid[each.partition]
                )
                for each in batches
            ]

        bill, advances = loop.settle(
            self._service,
            read.claims,
            read.checkouts,
            advances_for,
            self._outlet,
            now=stream_time(self._service.snapshot),
        )
        for records, advance in zip(batches, advances, strict=True):
            self._partitions[records.partition].position = advance.position
            self._starts_over.discard(records.partition)
        dead = sum(len(each.outbox.dead) for each in advances)
        notices = sum(map(len, batches)) - read.purchases - read.crawlers
        self._metrics.billed(bill.records, notices, dead, dead)
        self._metrics.bought(read.purchases, bill.sales)
        self._metrics.filtered(CRAWLER, read.crawlers)
        if time.monotonic() - self._group_offsets_at >= _GROUP_OFFSET_SECONDS:
            self._commit_group_offsets()

    def _read(self, records: Records, read: _Read, invalid: list[Invalid]) -> None:
        signer, number, offsets = self._service.rules.signer, records.partition, records.offsets
        oldest, epoch = self._expiry.oldest_token(number), self._epoch(number)
        places, notices, purchases = decode_notices(records.values, invalid.append)
        for purchase in purchases:
            now = stream_time(self._service.snapshot) or 0
            read.purchases += 1
            if (user := user_of(purchase.user)) and purchase.consent is not False:
                read.checkouts.append(
                    Checkout.of(purchase, user, time_of(purchase.ts) or now, number)
                )
        holds = signer.verify_all([each.token for each in notices])
        for index, notice, verified in zip(places, notices, holds or repeat(None), strict=False):
            try:
                hold = verified or signer.verify(notice.token)
                if hold.time < oldest:
                    raise ValueError(TOO_OLD)
            except ValueError as error:
                invalid.append(Invalid(index, str(error)))
                continue
            if notice.user_agent and is_crawler(notice.user_agent):
                read.crawlers += 1
                continue
            named = notice.price_micros
            price = hold.price_micros if named is None else min(named, hold.price_micros)
            at = None if notice.ts is None else time_of(notice.ts)
            user = None if notice.user is None else user_of(notice.user)
            read.claims.append(
                Claim(
                    notice.type,
                    hold,
                    price_micros=price,
                    partition=number,
                    offset=offsets[index],
                    epoch=epoch,
                    time=at,
                    user=user,
                )
            )

    def _advance(
        self,
        records: Records,
        published: list[Charge | Sale],
        too_old: list[Claim],
        invalid: list[Invalid],
    ) -> Advance:
        number, was = records.partition, self._partitions[records.partition].position
        old = (each.offset for each in too_old if each.partition == number)
        invalid = [*invalid, *(Invalid(bisect_left(records.offsets, at), TOO_OLD) for at in old)]
        lines = _encode_lines(published)
        outbox = Outbox(dead=[self._dead_letter(records, *each) for each in invalid], charges=lines)
        position = replace(
            was,
            next_offset=records.offsets[-1] + 1,
            checksum=checksum(records.values[-1]),
            epoch=self._epoch(number),
            rebuilt_to=0 if number in self._starts_over else was.rebuilt_to,
        )
        return Advance(
            notices_source(number),
            was.next_offset,
            position,
            outbox,
            [each.id for each in published],
        )

    def _dead_letter(self, records: Records, at: int, reason: str) -> DeadLetter:
        place, record = (
            (records.partition, records.offsets[at]),
            (records.key(at), records.values[at]),
        )
        letter = dead_letter(*place, *record, records.headers(at), reason)
        return replace(letter, topic=self._settings.notices_topic)

    def _read_to(self, number: int) -> int:
        """The consumer's position passes transaction markers, and all before it is committed."""
        partition = self._partitions[number]
        if number in self._starts_over:
            return 0
        return max(partition.position.next_offset, self._consumer.position(number))

    def _epoch(self, number: int) -> int:
        return self._partitions[number].position.epoch + (number in self._starts_over)

    def _seek(self) -> None:
        if self._partitions:
            self._consumer.start({at: each.resume_at for at, each in self._partitions.items()})

    def _commit_group_offsets(self) -> None:
        offsets = {at: each.position.next_offset for at, each in self._partitions.items()}
        if offsets := {at: offset for at, offset in offsets.items() if offset >= 0}:
            self._consumer.note_progress(offsets)
        self._group_offsets_at = time.monotonic()
