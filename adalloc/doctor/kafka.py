"""Whether Kafka can be used, and its topics are sound."""

from collections.abc import Iterator

from adalloc.doctor.base import Check, Clients, Verdict


def _kafka(clients: Clients) -> Iterator[Verdict]:
    clients.broker.topics()
    yield "ok", f"connected to {clients.settings.kafka_bootstrap} by {clients.broker.client}", None


def _topics(clients: Clients) -> Iterator[Verdict]:
    present, wanted = clients.broker.topics(), clients.settings.topics
    if missing := [topic for topic in wanted if topic not in present]:
        yield "fault", f"missing: {', '.join(missing)}", "run `adalloc topics create`"
    else:
        counts = ", ".join(f"{topic} {present[topic]}" for topic in wanted)
        yield "ok", f"partitions: {counts}", None


CHECKS = [
    Check(
        "kafka",
        (),
        _kafka,
        "start Kafka, or mend ADALLOC_KAFKA_BOOTSTRAP and its security settings",
    ),
    Check("topics", ("kafka",), _topics, "read the broker's log"),
]
