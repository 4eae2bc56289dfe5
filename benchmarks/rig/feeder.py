"""Send a day's events in the background, with repeats and invalid records among them."""

import gc
import random
import sys
import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import msgspec
from confluent_kafka import Producer

from adalloc.formats.files.campaigns import write_campaigns
from adalloc.local.processes import Process
from adalloc.local.synthetic.logs import FIRST_DAY, day_of_events
from adalloc.local.synthetic.market import Market
from adalloc.model.campaign import Campaign

_PARTS = 100  # in which each round's events are sent
_AT_ONCE = 25  # of those, with no pause, so that the fault meets busy workers
_REPEAT_WITHIN = 20_000  # events, which is well inside the duplicate window
_EVENTS_A_USER = 200  # keyed by id, so that workers race for one user's counts
_CAPS = {  # by a campaign's place among each ten
    0: {"frequency_cap": "3 per 2 hours; 9 per day"},
    2: {"frequency_cap": "1 per hour; 3 per day"},
    3: {"frequency_cap": "2 per 3 hours"},
    4: {"advertiser": "capped", "advertiser_frequency_cap": "2 per 90 minutes; 8 per day"},
}


class _Keyed(msgspec.Struct):
    id: str


def market_of(seed, events):
    """Its day has at least so many events."""
    return Market(seed, events=events + events // 100 + 2000)


def write_campaign_file(folder, seed, events):
    """A fifth are billed on the impression, and share five products. A twentieth are billed on the
    click. Two fifths are capped, a fifth share a prepaid balance, and a fifth have their budgets
    for the week or the month."""
    campaigns = market_of(seed, events).campaigns("free")
    for at, each in enumerate(campaigns):
        changes = {"billing": "impression", "products": [f"p{at % 25}"]} if at % 5 == 0 else {}
        if at % 50 == 0:  # so that notices come to the day's end
            changes |= {"daily_budget_micros": None, "daily_impressions": None}
        if at % 20 == 1:
            changes = {"billing": "click", "cpm_micros": None, "daily_clicks": 1 + events // 10_000}
        if at % 10 in (5, 6):
            changes |= {"advertiser": "prepaid", "advertiser_prepaid": True}
        if span := {7: "weekly", 8: "monthly"}.get(at % 10):
            budget = {
                "daily_budget_micros": None,
                f"{span}_budget_micros": each.daily_budget_micros,
            }
            changes |= budget | {"pacing": "asap"}
        campaigns[at] = Campaign(**dict(each) | changes | _CAPS.get(at % 10, {}))
    folder.mkdir(parents=True, exist_ok=True)
    with (path := folder / "campaigns.csv").open("w", newline="", encoding="utf-8") as file:
        write_campaigns(campaigns, file, "csv")
    return path


def day_writer(folder, seed, events):
    """A process that writes the day to its log. Done here, that would hold up the proxies."""
    return Process([sys.executable, __file__, seed, events], folder / "events.jsonl")


def _follow(writer):
    with writer.log.open("rb") as file:
        line = b""
        while True:
            line += file.readline()
            if line.endswith(b"\n"):
                yield line[:-1]
                line = b""
            else:
                writer.wait_until(lambda: writer.log.stat().st_size > file.tell(), 600)


class Feeder:
    def __init__(self, settings, writer, seed):
        self.sent = 0  # distinct events that Kafka has acknowledged
        self.records = 0  # with the repeats and the invalid ones
        self._topic, self._random = settings.impressions_topic, random.Random(seed)
        self._records, self._recent = _follow(writer), deque(maxlen=_REPEAT_WITHIN)
        self._errors = []
        self._producer = Producer(
            {
                "bootstrap.servers": settings.kafka_bootstrap,
                "enable.idempotence": True,
                "compression.type": "lz4",
                "message.timeout.ms": 600_000,
                "queue.buffering.max.messages": 0,
                "reconnect.backoff.max.ms": 1000,
                "delivery.report.only.error": True,
                "on_delivery": lambda error, _: self._errors.append(error),
                "log_level": 0,
            }
        )
        self._thread = ThreadPoolExecutor(1)
        self._under_way, self._hurry = threading.Event(), threading.Event()
        self._is_closed = False

    def start(self, goal, seconds):
        """Bring the events sent up to `goal`, over so many seconds."""
        self._under_way.clear()
        self._hurry.clear()
        self._round = self._thread.submit(self._send, goal, seconds)

    def is_under_way(self):
        return self._under_way.is_set() or self.is_done()

    def hurry(self):
        self._hurry.set()

    def is_done(self):
        """It raises what stopped the sending."""
        return self._round.done() and self._round.result() is None

    def close(self):
        self._is_closed = True
        self.hurry()
        self._thread.shutdown()

    def _send(self, goal, seconds):
        records = list(islice(self._records, goal - self.sent))
        decode, began = msgspec.json.Decoder(_Keyed).decode, time.monotonic()
        produce, topic = self._producer.produce, self._topic
        for at in range(_PARTS):
            part = records[len(records) * at // _PARTS : len(records) * (at + 1) // _PARTS]
            self._recent.extend(part)
            for record in (*part, *self._random.choices(self._recent, k=len(part) // 100)):
                produce(topic, record, decode(record).id)
            if at % 10 == 0:
                produce(topic, b"{not json")
            self.records += len(part) + len(part) // 100 + (at % 10 == 0)
            if at >= _AT_ONCE:
                self._under_way.set()
                due = began + seconds * (at - _AT_ONCE) / (_PARTS - _AT_ONCE)
                self._hurry.wait(due - time.monotonic())
        while self._producer.flush(1):
            if self._is_closed:
                return
        assert not self._errors, self._errors[0]
        self.sent = goal


if __name__ == "__main__":
    gc.disable()
    seed, events = map(int, sys.argv[1:])
    chance = random.Random(seed)
    for bucket in day_of_events(market_of(seed, events), FIRST_DAY):
        for event in bucket:
            event.user = f"u{chance.randrange(1 + events // _EVENTS_A_USER)}"
        sys.stdout.buffer.writelines(msgspec.json.encode(each) + b"\n" for each in bucket)
