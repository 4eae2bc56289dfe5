"""Answer decisions that hold money with notices: some late, some twice, some forged, many never.

Some ads for products also lead to a purchase, which may come before its click, late or twice.

It runs as a process of its own. On SIGTERM it sends those that it has kept back, and prints how
many records Kafka has acknowledged.
"""

import random
import signal
import sys
import threading
import time
from collections import deque
from zlib import crc32

import msgspec
from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition

from adalloc.local.processes import Process

# What is said of a decision, and how often. A hold with no notice must expire.
_FATES = {
    ("impression",): 45,
    ("impression", "click"): 10,
    ("click", "impression"): 5,
    ("click",): 5,
    ("cancel",): 4,
    ("cancel", "impression"): 1,
    (): 30,
}
_EACH_FATE = [fate for fate, times in _FATES.items() for _ in range(times)]
_LATE, _REPEATED, _FORGED = 0.05, 0.05, 0.0005  # shares of the notices
_DELAY = 5  # seconds, by which time most holds have expired


class _Held(msgspec.Struct, gc=False):
    token: str
    id: str
    ts: int
    offset: int
    product: str | None = None


def _records_for(held):
    """The same for a decision that is published again. With a cancel from one and a click from
    another, what is owed would depend on their order, which the audit cannot see."""
    draw = crc32(held.token.encode())
    records = [{"type": kind, "token": held.token} for kind in _EACH_FATE[draw % len(_EACH_FATE)]]
    if held.product:
        # A shopper clicks each product a few times, so a late click often takes a sale over.
        user = f"s{held.offset // 500}-{draw // 100 % 4}"
        for each in records:
            if each["type"] == "click":  # adalloc ignores the last two, which are for the audit
                each |= {"user": user, "ts": held.ts, "decision": held.id, "product": held.product}
        if draw // 1000 % 8 == 0:
            item = {"product": held.product, "price": 1 + draw % 97, "quantity": 1 + draw % 3}
            purchase = {"type": "purchase", "id": held.id, "ts": held.ts + 60_000, "user": user}
            records.insert(draw // 10_000 % 3, purchase | {"items": [item]})
    return records


def notifier(folder, settings, seed):
    topics = settings.decisions_topic, settings.notices_topic
    command = [sys.executable, __file__, settings.kafka_bootstrap, *topics, seed]
    return Process(command, folder / "notifier.log")


class _Sender:
    def __init__(self, bootstrap, topic, seed):
        self.sent, self._topic, self._random = 0, topic, random.Random(seed)
        self._late, self._errors = deque(), []
        self._producer = Producer(
            {
                "bootstrap.servers": bootstrap,
                "enable.idempotence": True,
                "linger.ms": 50,
                "message.timeout.ms": 600_000,
                "queue.buffering.max.messages": 0,
                "reconnect.backoff.max.ms": 1000,
                "delivery.report.only.error": True,
                "on_delivery": lambda error, _: self._errors.append(error),
                "log_level": 0,
            }
        )

    def answer(self, decisions):
        due = time.monotonic() + _DELAY
        for held in decisions:
            for record in _records_for(held):
                chance = self._random.random()
                if chance < _LATE + _REPEATED:
                    self._late.append((due, record))
                if chance >= _LATE:
                    self._send(record)
                if chance > 1 - _FORGED:
                    forged = held.token[:9] + "AB"[held.token[9] == "A"] + held.token[10:]
                    self._send({"type": "click", "token": forged})

    def send_late(self, due_by):
        while self._late and self._late[0][0] <= due_by:
            self._send(self._late.popleft()[1])

    def finish(self):
        self.send_late(time.monotonic() + _DELAY)
        self._producer.flush()
        assert not self._errors, self._errors[0]

    def _send(self, record):
        """Each has a key of its own, so those of one hold reach different workers."""
        self.sent += 1
        self._producer.produce(self._topic, msgspec.json.encode(record), str(self.sent))


def _main(bootstrap, decisions, notices, seed):
    stopping, sender = threading.Event(), _Sender(bootstrap, notices, seed)
    signal.signal(signal.SIGTERM, lambda *_: stopping.set())
    options = {"group.id": "notifier", "enable.auto.commit": False, "log_level": 0}
    patience = {"reconnect.backoff.max.ms": 1000, "fetch.queue.backoff.ms": 10}
    consumer = Consumer({"bootstrap.servers": bootstrap, **options, **patience})
    partitions = consumer.list_topics(decisions, 120).topics[decisions].partitions
    consumer.assign([TopicPartition(decisions, each, OFFSET_BEGINNING) for each in partitions])
    decode = msgspec.json.Decoder(_Held).decode
    while not stopping.is_set():
        values = (each.value() for each in consumer.consume(20_000, 0.1) if not each.error())
        sender.answer([decode(each) for each in values if b'"token"' in each])
        sender.send_late(time.monotonic())
    sender.finish()
    print(sender.sent)


if __name__ == "__main__":
    _main(*sys.argv[1:])
