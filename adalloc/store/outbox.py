"""What a partition's last commit has to publish. It stays in Redis until Kafka has it."""

import msgspec


class DeadLetter(msgspec.Struct):
    partition: int
    offset: int
    key: bytes | None
    value: bytes | None
    reason: str


class Outbox(msgspec.Struct):
    decisions: bytes = b""  # JSON lines
    dead: list[DeadLetter] = []


def outbox_from(stored: bytes | None) -> Outbox:
    return msgspec.msgpack.decode(stored, type=Outbox) if stored else Outbox()
