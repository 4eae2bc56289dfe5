"""One test's deployment on real servers, under names of its own."""

import json
import time
import uuid
from contextlib import closing

from prometheus_client.parser import text_string_to_metric_families

from adalloc.broker import open_broker
from adalloc.broker.scan import scan
from adalloc.daemon.feed import key_of
from adalloc.ledger.redis.campaigns import edit_campaigns
from adalloc.ledger.redis.connection import Store
from adalloc.local.deployment import Deployment
from tests.support.commands import adalloc
from tests.support.events import records


def service_threads(start):
    """The body of a fixture: yields `start`, and afterwards stops every thread that it started."""
    started = []

    def start_and_keep(*arguments, **given):
        started.append(start(*arguments, **given))
        return started[-1]

    yield start_and_keep
    for each in started:
        each.health.stopping.set()
    for each in started:
        each.stop()


def eventually(probe, timeout=90, pause=0.05):
    """The probe's first true result."""
    deadline = time.monotonic() + timeout
    while not (found := probe()):
        assert time.monotonic() < deadline, f"still waiting after {timeout} s"
        time.sleep(pause)
    return found


def scrape(service):
    """Samples by name, and by (name, label values...) where there are labels."""
    status, text = service.get("/metrics")
    assert status == 200
    return {
        (each.name, *each.labels.values()) if each.labels else each.name: each.value
        for family in text_string_to_metric_families(text)
        for each in family.samples
    }


class Site(Deployment):
    def __init__(self, folder, **settings):
        name = f"test-{uuid.uuid4().hex[:12]}"
        topics = "impressions", "decisions", "dead", "notices", "charges"
        names = {f"{topic}_topic": f"{name}-{topic}" for topic in topics}
        super().__init__(folder, **({"namespace": name} | names | settings))
        self.store = Store(self.settings)
        self.broker = open_broker(self.settings)

    def close(self):
        super().close()
        self.store.close()
        self.broker.close()

    def run(self, *arguments, stdin=b"", **settings):
        return adalloc(*arguments, environment=self.environment(**settings), stdin=stdin)

    def make_topics(self, partitions=1):
        done = self.run("topics", "create", "--partitions", partitions)
        assert done.status == 0, done.err

    def load(self, *campaigns):
        edit_campaigns(self.store, lambda _: list(campaigns))

    def serve(self, workers=1, **settings):
        """One ready worker, or a list of several."""
        started = [self.start("serve", **settings) for _ in range(workers)]
        for worker in started:
            worker.await_ready()
        return started[0] if workers == 1 else started

    def send(self, events):
        """Dicts, bytes, or None for a tombstone; keyed as `adalloc feed` keys them."""
        values = records(events)
        keys = ["tombstone" if value is None else key_of(value) for value in values]
        self.broker.ensure_topics([self.settings.impressions_topic])
        with closing(self.broker.producer()) as producer:
            producer.send(self.settings.impressions_topic, keys, values)
            producer.flush()

    def records(self):
        return list(scan(self.broker, self.settings.impressions_topic))

    def published(self):
        """Every record of the decisions topic, with any repeats."""
        found = scan(self.broker, self.settings.decisions_topic)
        return [json.loads(value) for each in found for value in each.values]

    def decisions(self, count):
        """By id, once there are so many. Any that was published twice must be identical."""

        def enough():
            by_id = {}
            for decision in self.published():
                assert by_id.setdefault(decision["id"], decision) == decision
            return len(by_id) >= count and by_id

        return eventually(enough)

    def status(self):
        return self.run("status", "--json").json

    def spend(self):
        """Today's spend and impressions, by campaign."""
        campaigns = self.status()["campaigns"]
        return {each["id"]: (each["spend_micros"], each["impressions"]) for each in campaigns}
