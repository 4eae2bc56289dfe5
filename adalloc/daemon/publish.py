"""Send what a commit left in its outboxes."""

from collections.abc import Iterable

from adalloc.broker.base import Producer
from adalloc.daemon.cashier import Parcel
from adalloc.settings import Settings
from adalloc.store.outbox import DeadLetter


def publish(producer: Producer, settings: Settings, parcels: Iterable[Parcel]) -> None:
    for outbox, ids in parcels:
        producer.send(settings.decisions_topic, ids, outbox.decisions.splitlines())
        for letter in outbox.dead:
            headers = _headers(letter, settings.impressions_topic)
            producer.send_one(settings.dead_topic, letter.key, letter.value or b"", headers)


def _headers(letter: DeadLetter, topic: str) -> list[tuple[str, bytes]]:
    fields: dict[str, object] = {
        "reason": letter.reason,
        "topic": topic,
        "partition": letter.partition,
        "offset": letter.offset,
    }
    if letter.size > len(letter.value or b""):
        fields["cut_from_bytes"] = letter.size
    return [(name, str(value).encode(errors="replace")) for name, value in fields.items()]
