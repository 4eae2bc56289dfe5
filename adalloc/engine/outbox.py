"""What a commit has to publish for one source. It waits in the ledger until it is delivered."""

from collections.abc import Iterable

import lz4.block
import msgspec

from adalloc.errors import AdallocError
from adalloc.model.decision import Decision
from adalloc.model.notice import Charge

_LONGEST_VALUE = 900_000  # with its key and headers, a dead letter fits Kafka's default limit
_LONGEST_KEY = _LONGEST_HEADERS = 10_000
_SHORT = 1000

# A large outbox is stored as a byte that MessagePack never uses, its format, and an LZ4 block.
_MARK, _COMPRESSED = b"\xc1", b"\xc1\x02"
_LARGE = 64 * 1024


class _Heading(msgspec.Struct, gc=False):
    id: str
    type: str = ""


_decode_headings = msgspec.json.Decoder(_Heading).decode_lines
_decode_charge = msgspec.json.Decoder(Charge).decode


class DeadLetter(msgspec.Struct):
    partition: int
    offset: int
    key: bytes | None
    value: bytes | None  # None for a tombstone
    size: int  # of the whole value
    reason: str
    headers: list[tuple[str, bytes]] = []  # the record's own
    topic: str | None = None  # if it is not the impressions topic

    def cut_short(self) -> "DeadLetter":
        """Small enough for any topic, and to be kept by the thousand."""
        key, value = (each and each[:_SHORT] for each in (self.key, self.value))
        return msgspec.structs.replace(self, key=key, value=value)


class Outbox(msgspec.Struct, frozen=True):
    decisions: bytes = b""  # JSON lines
    dead: list[DeadLetter] = []
    charges: bytes = b""  # JSON lines
    events: list[bytes] = []  # those that came over HTTP, and so are in no topic yet

    def packed(self) -> bytes:
        """Compressing takes less time than Redis would to copy, log and replicate the rest."""
        packed = msgspec.msgpack.encode(self)
        if len(packed) > _LARGE:
            return _COMPRESSED + bytes(lz4.block.compress(packed))
        return packed

    def decoded(self) -> list[Decision]:
        return msgspec.json.Decoder(Decision).decode_lines(self.decisions)

    def decoded_charges(self) -> list[Charge]:
        """Without the sales among them."""
        lines = zip(self.charges.splitlines(), _decode_headings(self.charges), strict=True)
        return [_decode_charge(line) for line, heading in lines if heading.type != "sale"]

    def ids(self) -> list[str]:
        """The keys of its decisions or of its charges. It never has both."""
        return [each.id for each in _decode_headings(self.decisions or self.charges)]


def dead_letter(
    partition: int,
    offset: int,
    key: bytes | None,
    value: bytes | None,
    headers: Iterable[tuple[str, bytes | None]],
    reason: str,
) -> DeadLetter:
    kept = key and key[:_LONGEST_KEY], value and value[:_LONGEST_VALUE]
    own = [(name, held or b"") for name, held in headers]
    fit = sum(len(name) + len(held) for name, held in own) <= _LONGEST_HEADERS
    return DeadLetter(partition, offset, *kept, len(value or b""), reason, own if fit else [])


def outbox_from(stored: bytes) -> Outbox:
    if stored.startswith(_MARK):
        if not stored.startswith(_COMPRESSED):
            raise AdallocError(f"an outbox has format {stored[1]}, which needs a newer adalloc")
        stored = lz4.block.decompress(stored[len(_COMPRESSED) :])
    return msgspec.msgpack.decode(stored, type=Outbox)
