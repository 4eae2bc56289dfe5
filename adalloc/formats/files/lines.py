"""Cut a text log into numbered records, a block at a time and with no Python step per line."""

import codecs
import json
import re
from collections.abc import Callable, Iterator, Sequence
from io import BytesIO
from itertools import chain, compress, repeat
from typing import NamedTuple

import msgspec

from adalloc.errors import InputError
from adalloc.formats.files.encodings import marked_encoding
from adalloc.formats.files.streams import BLOCK_BYTES, Blocks, peek

Reject = Callable[[int, str], None]
"""Hears a bad line's number and the cause."""

# Over the limit on a record, which is the decoder's to enforce, but small enough for a Kafka
# broker's default limit on a message.
MAX_LINE_BYTES = 900_000
MAX_SKIPPED_BYTES = 64 << 20  # of one line, which may be endless
MAX_DOCUMENT_BYTES = 32 << 20
CHUNK_RECORDS = 4096
BATCH_RECORDS = 10_000  # at most, however short they are, since each may have many slots

_FILLED_LINE = re.compile(rb"\S[^\n]*")
_BETWEEN_VALUES = re.compile(r"[\s,]*")


class Lines(NamedTuple):
    records: list[bytes]
    lines: Sequence[int]  # where each starts, from 1


def as_utf8(blocks: Blocks, name: str) -> tuple[bytes, Blocks]:
    """At least the first line of a text, and all of it, as UTF-8 whose lines end in LF or CRLF."""
    head, blocks = peek(blocks, lambda head: len(head) >= 4)
    encoding = marked_encoding(head)
    if encoding not in (None, "utf-8-sig"):
        blocks = _transcode(blocks, str(encoding), name)
    head, blocks = peek(blocks, lambda head: b"\n" in head.lstrip() or len(head) >= BLOCK_BYTES)
    if b"\n" not in head and b"\r" in head.rstrip():
        head, blocks = head.replace(b"\r", b"\n"), (each.replace(b"\r", b"\n") for each in blocks)
    return head.removeprefix(codecs.BOM_UTF8), blocks


def split_lines(blocks: Blocks, name: str, reject: Reject) -> Iterator[Lines]:
    """The lines that are not empty. One that is too long is rejected without being held."""
    number, unfinished, dropped = 1, b"", 0
    for block in chain(blocks, [b"\n"]):
        text = unfinished + block
        if b"\r" in text:
            text = text.replace(b"\r\n", b"\n")
        lines = list(map(bytes.rstrip, BytesIO(text), repeat(b"\n")))  # twice as quick as `split`
        unfinished = lines.pop() if lines and not text.endswith(b"\n") else b""
        if codecs.BOM_UTF8[:1] in text:  # also in the middle, where files were joined
            lines = [line.removeprefix(codecs.BOM_UTF8) for line in lines]
        first = 0
        if lines and dropped + max(map(len, lines)) > MAX_LINE_BYTES:
            for at, line in enumerate(lines):
                if (size := len(line) + dropped) > MAX_LINE_BYTES:
                    yield from _batches(lines[first:at], number + first)
                    reject(
                        number + at, f"the line has {size} bytes, which is too long for a record"
                    )
                    first, dropped = at + 1, 0
        yield from _batches(lines[first:], number + first)
        number += len(lines)
        if len(unfinished) > MAX_LINE_BYTES:
            unfinished, dropped = b"", dropped + len(unfinished)
        if dropped > MAX_SKIPPED_BYTES:
            raise InputError(
                f"{name}:{number}: the line has not ended after {MAX_SKIPPED_BYTES >> 20} MiB: "
                "a log needs a line for each event"
            )


def _batches(lines: list[bytes], first_number: int) -> Iterator[Lines]:
    numbers: Sequence[int] = range(first_number, first_number + len(lines))
    if not all(lines):
        numbers, lines = list(compress(numbers, lines)), list(filter(None, lines))
    for first in range(0, len(lines), BATCH_RECORDS):
        yield Lines(lines[first : first + BATCH_RECORDS], numbers[first : first + BATCH_RECORDS])


def split_json(head: bytes, blocks: Blocks, name: str, reject: Reject) -> Iterator[Lines]:
    """JSON Lines; or if the text proves to be indented objects or an array, each object."""
    filled = (line[0].strip() for line in _FILLED_LINE.finditer(head))
    first, second = next(filled, b""), next(filled, b"")
    one_a_line = _is_object(first) or (first != b"[" and _is_object(second))
    if one_a_line or not first.startswith((b"{", b"[")):
        return split_lines(blocks, name, reject)
    whole, blocks = peek(blocks, lambda head: len(head) > MAX_DOCUMENT_BYTES)
    try:
        return iter(_documents(whole))
    except (ValueError, RecursionError) as error:
        if first in (b"{", b"[") or (first.startswith(b"[") and not second):
            raise InputError(f"{name} is neither JSON Lines nor readable JSON: {error}") from None
    return split_lines(blocks, name, reject)


def _documents(data: bytes) -> list[Lines]:
    if len(data) > MAX_DOCUMENT_BYTES:
        raise ValueError(f"only JSON Lines may be larger than {MAX_DOCUMENT_BYTES >> 20} MiB")
    text = data.decode("utf-8-sig").rstrip()
    if text.lstrip().startswith("["):
        if not text.endswith("]"):
            raise ValueError("the array is not closed")
        text = text[:-1].replace("[", " ", 1)
    decoder = json.JSONDecoder()
    records, lines = [], []
    line, start, end = 1, 0, 0
    while (gap := _BETWEEN_VALUES.match(text, end)) and gap.end() < len(text):
        line += text.count("\n", start, gap.end())
        start = gap.end()
        end = decoder.raw_decode(text, start)[1]
        records.append(text[start:end].encode())
        lines.append(line)
    parts = (slice(at, at + CHUNK_RECORDS) for at in range(0, len(records), CHUNK_RECORDS))
    return [Lines(records[part], lines[part]) for part in parts]


def _is_object(line: bytes) -> bool:
    try:
        msgspec.json.decode(line, type=msgspec.Raw)
    except (msgspec.DecodeError, RecursionError):
        return False
    return line.startswith(b"{")


def _transcode(blocks: Blocks, encoding: str, name: str) -> Blocks:
    try:
        for text in codecs.iterdecode(blocks, encoding):
            yield text.encode()
    except UnicodeError as error:
        raise InputError(f"{name} is truncated or not valid {encoding}: {error}") from None
