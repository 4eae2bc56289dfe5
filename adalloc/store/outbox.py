"""What a partition's last commit has to publish. It stays in Redis until Kafka has it."""

import msgspec

from adalloc.model.decision import Decision

_LONGEST_VALUE = 900_000  # with its key and headers, a dead letter fits Kafka's default limit
_LONGEST_KEY = 10_000


class DeadLetter(msgspec.Struct):
    partition: int
    offset: int
    key: bytes | None
    value: bytes | None  # None for a tombstone
    size: int  # of the whole value
    reason: str


class Outbox(msgspec.Struct):
    decisions: bytes = b""  # JSON lines
    dead: list[DeadLetter] = []

    def decoded(self) -> list[Decision]:
        return msgspec.json.Decoder(Decision).decode_lines(self.decisions)

    def ids(self) -> list[str]:
        return [decision.id for decision in self.decoded()]


def dead_letter(
    partition: int, offset: int, key: bytes | None, value: bytes | None, reason: str
) -> DeadLetter:
    kept = key and key[:_LONGEST_KEY], value and value[:_LONGEST_VALUE]
    return DeadLetter(partition, offset, *kept, len(value or b""), reason)


def outbox_from(stored: bytes | None) -> Outbox:
    return msgspec.msgpack.decode(stored, type=Outbox) if stored else Outbox()
