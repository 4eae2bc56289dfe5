"""A real worker inside the test's process, stepped by hand, on the real broker and Redis.

It is given its partitions directly, which spares the seconds that joining a group takes.
"""

from contextlib import closing

from adalloc.broker import open_broker
from adalloc.broker.base import Assignment
from adalloc.broker.watch import Watch
from adalloc.daemon.worker import Worker
from adalloc.ledger.redis.connection import Store
from adalloc.monitor.counting import WorkerMetrics
from adalloc.monitor.health import Health
from adalloc.monitor.metrics import Meters
from adalloc.settings import load_settings
from tests.support.site import eventually


class Bench(closing):
    def __init__(self, site, partitions=(0,), **given):
        super().__init__(self)
        self.settings = load_settings(**(dict(site.settings) | given))
        self.store, self.meters = Store(self.settings), Meters("worker")
        self.broker = open_broker(self.settings)
        self.broker.member = self._member
        self._partitions, self._consumer = partitions, None
        self.watch = Watch(self.settings, Health(), self.meters)
        self.worker = Worker(self.broker, self.store, WorkerMetrics(self.meters), self.watch)

    def close(self):
        self.worker.disconnect()
        self.store.close()

    def assign(self, partitions):
        generation = self._consumer.assignment.generation + 1
        self._consumer.assignment = Assignment(generation, tuple(partitions), True)

    def metric(self, name, **labels):
        return self.meters.registry.get_sample_value(f"adalloc_{name}", labels) or 0

    def step_until(self, done):
        eventually(lambda: done() or self.worker.step(), pause=0)

    def serve(self, records):
        """Until it has dealt with so many more events or bad records, and Kafka has the results."""

        def dealt_with():
            return sum(self.metric(f"{n}_total") for n in ("events", "duplicates", "dead_letters"))

        goal = dealt_with() + records
        self.step_until(lambda: dealt_with() >= goal)
        self.worker.finish()

    def _member(self, topic, group):
        if topic == self.settings.notices_topic:
            consumer = self.broker.reader(topic)
            consumer.assignment = Assignment(1, tuple(self.broker.partitions(topic)), True)
            return consumer
        self._consumer = self.broker.reader(topic)
        self.assign(self._partitions)
        return self._consumer
