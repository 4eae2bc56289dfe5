"""Where a worker's commits go: to Kafka, while the next batch is being decided."""

from collections.abc import Sequence

from adalloc.broker.publish import Publisher
from adalloc.engine.commit import Advance, StoredSource, Verdict
from adalloc.engine.loop import Outlet
from adalloc.model.progress import SourceName
from adalloc.monitor.counting import WorkerMetrics


class KafkaOutlet(Outlet):
    def __init__(self, publisher: Publisher, metrics: WorkerMetrics) -> None:
        super().__init__()
        self._publisher, self._metrics = publisher, metrics

    def take_over(self, name: SourceName, stored: StoredSource) -> None:
        """Send what a source's last owner may have left unsent."""
        for outbox in stored.outboxes:
            self._publisher.send(outbox, outbox.ids())
        self.sent[name] = stored.position.next_offset

    def lap(self, stage: str) -> None:
        self._metrics.lap(stage)

    def flush(self) -> None:
        self._publisher.flush()

    def answered(self, verdict: Verdict) -> None:
        self._metrics.committed(verdict)

    def send(self, advances: Sequence[Advance]) -> None:
        for each in advances:
            self._publisher.send(each.outbox, each.ids)
        super().send(advances)
