"""Avro container files, as Kafka Connect's sinks and data warehouses write them.

They hold their own schema, so need no registry. fastavro's reader would unpack a block of any size,
so the blocks are unpacked here, within a limit.
"""

import bz2
import logging
import lzma
import zlib
from collections.abc import Callable, Iterator
from io import BytesIO

import snappy
import zstandard

from adalloc.errors import InputError
from adalloc.formats.codecs.base import NOT_VALID, describe
from adalloc.formats.codecs.schemas.avro import AvroReader
from adalloc.formats.codecs.schemas.fields import FieldMap, to_json
from adalloc.formats.codecs.schemas.framing import read_long

log = logging.getLogger(__name__)

MAX_BLOCK_BYTES = 16 << 20  # writers end a block at about 64 KB
_MAGIC_BYTES, _SYNC_BYTES = 4, 16
_CHUNK_RECORDS, _CHUNK_BYTES = 4096, 4 << 20
_OVER = MAX_BLOCK_BYTES + 1


class _Stream:
    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks, self._held = blocks, bytearray()

    def has(self, size: int) -> bool:
        while len(self._held) < size and (block := next(self._blocks, None)) is not None:
            self._held += block
        return len(self._held) >= size

    def read(self, size: int) -> bytes:
        if not 0 <= size <= MAX_BLOCK_BYTES:
            raise ValueError(f"a block claims {size:,} bytes; the limit is {MAX_BLOCK_BYTES:,}")
        if not self.has(size):
            raise ValueError("it is cut short")
        data = bytes(self._held[:size])
        del self._held[:size]
        return data

    def read_long(self) -> int:
        self.has(10)
        number, end = read_long(bytes(self._held[:10]), 0)
        del self._held[:end]
        return number


def avro_chunks(
    blocks: Iterator[bytes], name: str, reject: Callable[[int, str], None], rules: str | None
) -> Iterator[tuple[list[bytes], list[int]]]:
    """The records as JSON, with their numbers from 1. Raises InputError for a damaged file."""
    fields = FieldMap(rules)
    records: list[bytes] = []
    numbers: list[int] = []
    number = size = 0
    try:
        for number, value in enumerate(_values(_Stream(blocks)), 1):
            try:
                records.append(to_json(fields.apply(value)))
            except NOT_VALID as error:
                reject(number, describe(error))
                continue
            numbers.append(number)
            size += len(records[-1])
            if len(records) == _CHUNK_RECORDS or size > _CHUNK_BYTES:
                yield records, numbers
                records, numbers, size = [], [], 0
    except ValueError as error:
        raise InputError(f"{name} cannot be read as Avro past record {number}: {error}") from None
    if records:
        yield records, numbers
    if warning := fields.warning():
        log.warning("%s: %s", name, warning)


def _values(stream: _Stream) -> Iterator[object]:
    stream.read(_MAGIC_BYTES)
    header = _header(stream)
    sync, codec = stream.read(_SYNC_BYTES), header.get(b"avro.codec", b"null").decode()
    if codec not in _UNPACK:
        raise ValueError(f"it is packed with {codec[:40]!r}; use one of {', '.join(_UNPACK)}")
    reader = AvroReader(header.get(b"avro.schema", b""))
    while stream.has(1):
        count, packed = stream.read_long(), stream.read(stream.read_long())
        if stream.read(_SYNC_BYTES) != sync:
            raise ValueError("a block is damaged")
        try:
            data = _UNPACK[codec](packed)
        except Exception as error:  # each library has its own
            raise ValueError(f"a block cannot be unpacked: {error}") from None
        if len(data) > MAX_BLOCK_BYTES:
            raise ValueError(f"a block unpacks to more than {MAX_BLOCK_BYTES:,} bytes")
        if not 0 <= count <= len(data):
            raise ValueError(f"a block of {len(data):,} bytes claims {count:,} records")
        block = BytesIO(data)
        for _ in range(count):
            yield reader.read_next(block)
        if block.tell() != len(data):
            raise ValueError("a block holds more than its records")


def _header(stream: _Stream) -> dict[bytes, bytes]:
    header = {}
    while count := stream.read_long():
        if count < 0:
            stream.read_long()  # the size of these entries
        for _ in range(abs(count)):
            key, value = stream.read(stream.read_long()), stream.read(stream.read_long())
            if key in (b"avro.schema", b"avro.codec"):
                header[key] = value
    return header


def _snappy(packed: bytes) -> bytes:
    size = 0  # the block starts with it, as a varint
    for place, byte in enumerate(packed[:5]):
        size |= (byte & 0x7F) << (7 * place)
        if byte < 0x80:
            break
    if size > MAX_BLOCK_BYTES:
        raise ValueError(f"it would be more than {MAX_BLOCK_BYTES:,} bytes")
    data: bytes = snappy.decompress(packed[:-4])
    if zlib.crc32(data) != int.from_bytes(packed[-4:]):
        raise ValueError("its checksum is wrong")
    return data


_UNPACK: dict[str, Callable[[bytes], bytes]] = {
    "null": lambda packed: packed,
    "deflate": lambda packed: zlib.decompressobj(-15).decompress(packed, _OVER),
    "snappy": _snappy,
    "zstandard": lambda packed: zstandard.ZstdDecompressor().stream_reader(packed).read(_OVER),
    "bzip2": lambda packed: bz2.BZ2Decompressor().decompress(packed, _OVER),
    "xz": lambda packed: lzma.LZMADecompressor(memlimit=1 << 27).decompress(packed, _OVER),
}
