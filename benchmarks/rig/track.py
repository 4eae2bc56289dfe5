"""Servers, a topic of made-up traffic, and timed runs over it."""

import json
import subprocess
import sys
import time
from collections.abc import Mapping
from contextlib import closing, contextmanager
from itertools import chain, count, islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from prometheus_client.parser import text_string_to_metric_families
from rig import rivals
from rig.traffic import traffic

from adalloc.broker import open_broker
from adalloc.broker.scan import scan
from adalloc.broker.trust import decisions_in
from adalloc.daemon.feed import feed
from adalloc.ledger.redis.campaigns import edit_campaigns
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.local.deployment import Deployment
from adalloc.local.kafka import choose_kafka, start_kafka
from adalloc.local.processes import Process
from adalloc.local.redis import LocalRedis
from adalloc.local.synthetic.market import Market

PARTITIONS = 4
EVENTS_A_DAY = 20_000_000
_names = (f"run-{at}" for at in count())


class Lap(NamedTuple):
    events_per_second: float
    cpu_micros: float  # for each event, in all threads and in Redis, but not in the broker
    micros: Mapping[str, float] = {}  # for each event: by stage of the worker, and in Redis
    batch: float = 0  # mean events in a commit

    def followed_by(self, notices, share):
        """With the lap of their notices, of which there is this share for each event."""
        seconds = 1 / self.events_per_second + share / notices.events_per_second
        micros = {name: each + share * notices.micros[name] for name, each in self.micros.items()}
        micros["of that, notices"] = 1e6 * share / notices.events_per_second
        return Lap(1 / seconds, self.cpu_micros + share * notices.cpu_micros, micros, self.batch)


class Track:
    """The day's first quarter of an hour is the trainer's history, and `records` is the rest."""

    def __init__(self, folder, servers, campaigns=200, kind="bids", events_a_day=EVENTS_A_DAY):
        self._campaigns, settings, buckets = traffic(kind, Market(0, campaigns, events_a_day))
        self.folder, self.kind, self._servers = folder, kind, servers | settings
        self._notices = None  # the topic and count of the last run's
        self._topic = next(_names)
        self._history = folder / f"{self._topic}.jsonl"
        self._history.write_bytes(b"\n".join(next(buckets)))
        self._trained = {}  # Redis's keys once the trainer has run
        self.records = chain.from_iterable(buckets)

    def fill(self, events):
        """Add the next so many events to the topic that runs read."""
        settings = Deployment(self.folder, **self._servers, impressions_topic=self._topic).settings
        with open_broker(settings) as broker:
            broker.create_topic(self._topic, PARTITIONS)
            records = islice(self.records, events)
            assert max(feed(broker, iter(lambda: list(islice(records, 5000)), []))) == events
        return self

    @contextmanager
    def site(self, **settings):
        """A new namespace, group and output topics, with the campaigns loaded."""
        name = next(_names)
        topics = {"impressions_topic": self._topic, "decisions_topic": name, "dead_topic": "dead"}
        topics |= {"notices_topic": f"{name}-notices", "charges_topic": f"{name}-charges"}
        given = self._servers | topics | {"namespace": name} | settings
        is_billed = self.kind == "billed"
        with closing(Deployment(self.folder, **given)) as site:
            with open_broker(site.settings) as broker:
                for topic in (*site.settings.topics, *site.settings.billing_topics * is_billed):
                    broker.create_topic(topic, PARTITIONS)
            with closing(Store(site.settings)) as store:
                edit_campaigns(store, lambda _: self._campaigns)
            yield site

    def start_rival(self, site, name, events):
        command = [sys.executable, rivals.__file__, name, events]
        return Process(command, self.folder / f"{site.settings.namespace}.log", site.environment())

    def start_worker(self, site):
        """With a plan, and otherwise as it comes."""
        with closing(Store(site.settings)) as store, store.redis() as client:
            if not self._trained:
                train = [*site.program, "train", "--once", "--history", self._history]
                said = subprocess.run(train, env=site.environment(), capture_output=True)
                assert b"published plan" in said.stdout, said
                for key in client.keys(store.key("*")):
                    self._trained[key.decode().removeprefix(store.prefix)] = client.dump(key)
            for name, dumped in self._trained.items():
                client.restore(store.key(name), 0, dumped, replace=True)
        return site.start("serve")

    def relay(self, events):
        """If there were notices, it relays those of the last run too."""
        lap = self.rival("relay", events)
        if not self._notices:
            return lap
        topic, notices = self._notices
        relayed = self.rival("relay", notices, impressions_topic=topic)
        return lap.followed_by(relayed, notices / events)

    def rival(self, name, events, **settings):
        with self.site(**settings) as site, self.start_rival(site, name, events) as process:
            assert process.child.wait() == 0, process.output()
            seconds, cpu_seconds = map(float, process.output().split()[-2:])
            return Lap(1 / seconds, 1e6 * cpu_seconds)

    def adalloc(self, events, client="confluent", scrape_every=None, then=lambda site: None):
        """Notices can only be made from decisions, so they are served in a second run.

        `then` is called once the worker has stopped.
        """
        with self.site(kafka_client=client) as site, closing(Store(site.settings)) as store:
            worker = self.start_worker(site)
            lap = _timed(worker, store, progress, events, scrape_every)
            worker.stop()
            if self.kind != "billed":
                then(site)
                return lap
            self._notices = site.settings.notices_topic, (notices := _notify(site.settings))
            billing = _timed(worker := site.start("serve"), store, _notices_read, notices)
            worker.stop()
            then(site)
        return lap.followed_by(billing, notices / events)


def _timed(worker, store, look, records, scrape_every=None):
    marks, scraped = [], time.monotonic()
    for goal in (rivals.WARM_UP * records, records):
        while (mark := look(store))[0] < goal:
            worker.check()
            if scrape_every and mark[0] and time.monotonic() - scraped > scrape_every:
                assert worker.get("/metrics")[0] == 200
                scraped = time.monotonic()
            time.sleep(0.02)
        marks.append((*mark, _redis_seconds(store), _worker_seconds(worker)))
    (first, began, commits, in_redis, stages), last = marks
    served = last[0] - first
    seconds = {name: last[4][name] - each for name, each in stages.items()}
    seconds["in Redis"] = last[3] - in_redis
    micros = {name: each * 1e6 / served for name, each in seconds.items()}
    cpu_micros = micros.pop("CPU") + micros["in Redis"]
    return Lap(served / (last[1] - began), cpu_micros, micros, served / (last[2] - commits))


def _notify(settings):
    """Send an impression notice for each win, and return how many."""
    sent = 0
    with open_broker(settings) as broker, closing(broker.producer()) as producer:
        for records in scan(broker, settings.decisions_topic):
            tokens = [each.token for each in decisions_in(records.values) if each.token]
            notices = [b'{"type":"impression","token":"%b"}' % each.encode() for each in tokens]
            producer.send(settings.notices_topic, [each[:8] for each in tokens], notices)
            producer.flush()
            sent += len(notices)
    return sent


def progress(store):
    """Events decided, the time of the last commit, and the number of commits."""
    snapshot = read_snapshot(store)
    positions = snapshot.positions.values()
    committed_at = max((each.committed_at for each in positions), default=0)
    return sum(each.events for each in positions), committed_at / 1000, snapshot.commits


def _notices_read(store):
    snapshot = read_snapshot(store)
    offsets = (each.next_offset for name, each in snapshot.positions.items() if type(name) is str)
    return sum(offsets), time.time(), snapshot.commits


@contextmanager
def local_servers(broker="apache"):
    """A folder, and the settings that name the servers."""
    with (
        TemporaryDirectory() as folder,
        start_kafka(choose_kafka(broker, print), Path(folder)) as kafka,
        LocalRedis(Path(folder)) as redis,
    ):
        named = {"kafka_bootstrap": kafka.bootstrap, "redis_url": redis.url}
        yield Path(folder), named | {"kafka_session_timeout_ms": 6000}


def report(figures, as_json):
    if as_json:
        print(json.dumps(figures))
        return
    for title, rows in figures.items():
        print(f"\n{title.replace('_', ' ').capitalize()}")
        for name, value in rows.items():
            print(f"{value:>12,.{0 if value >= 1000 else 2}f}  {name}")


def _redis_seconds(store):
    with store.redis() as client:
        cpu = client.info("cpu")
    return cpu["used_cpu_sys"] + cpu["used_cpu_user"]


def _worker_seconds(worker):
    """Its time in each stage, and the CPU time of all its threads."""
    families = text_string_to_metric_families(worker.get("/metrics")[1])
    samples = {each.name: each.samples for each in families}
    totals = (each for each in samples["adalloc_stage_seconds"] if each.name.endswith("_total"))
    cpu_seconds = samples["process_cpu_seconds"][0].value
    return {each.labels["stage"]: each.value for each in totals} | {"CPU": cpu_seconds}
