"""A log's bytes, in blocks of bounded size, whatever it is compressed with."""

import bz2
import lzma
import re
import stat
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from itertools import chain
from pathlib import Path
from typing import Any

from adalloc.errors import InputError

Blocks = Iterator[bytes]

BLOCK_BYTES = 2 << 20  # a block of a log is a batch, whose fixed cost is that of 400 events

_GZIP = b"\x1f\x8b"
_ZSTD = (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")  # the second opens the output of pzstd
_BZIP2, _XZ = re.compile(rb"BZh[1-9]"), b"\xfd7zX"
_UNSUPPORTED = {
    b"PK\x03\x04": "zip (as .xlsx is)",
    b"7z\xbc\xaf": "7-Zip",
    b'\x04"M\x18': "LZ4",
    b"\xff\x06\0\0": "Snappy",
}


class InputFile:
    """One log: a file, a pipe, or `-` for standard input.

    `progress` hears how many more bytes of the file are done. With `prompt`, a pipe's bytes are
    passed on as they come; without it the same input always gives the same blocks. Raises
    InputError at once if there is no such file.
    """

    def __init__(
        self, path: Path, progress: Callable[[int], None] | None = None, prompt: bool = False
    ) -> None:
        self.path = path
        self.is_stdin = str(path) == "-"
        self.name = "<stdin>" if self.is_stdin else str(path)
        self.seekable = not self.is_stdin and stat.S_ISREG(self._mode())
        self.compressed = self.unpacks_slowly = False
        self._progress = progress
        self._prompt = prompt
        self._position = 0

    def blocks(self) -> Blocks:
        """Raises InputError if the log is unreadable, damaged or cut short."""
        magic, blocks = peek(self._read(), lambda head: len(head) >= 4)
        if kind := _UNSUPPORTED.get(magic[:4]):
            raise InputError(f"{self.name} is packed with {kind}: unpack it first")
        self.compressed = bool(magic.startswith((_GZIP, _XZ, *_ZSTD)) or _BZIP2.match(magic))
        self.unpacks_slowly = bool(magic.startswith(_XZ) or _BZIP2.match(magic))
        if _BZIP2.match(magic):
            return self._unpack(blocks, bz2.BZ2Decompressor)
        if magic.startswith(_XZ):
            return self._unpack(blocks, lambda: lzma.LZMADecompressor(memlimit=256 << 20))
        if magic.startswith(_GZIP):
            return self._inflate(blocks, lambda: zlib.decompressobj(wbits=31), zlib.error, 4096)
        if magic.startswith(_ZSTD):
            import zstandard

            start = zstandard.ZstdDecompressor().decompressobj
            return self._inflate(blocks, start, zstandard.ZstdError, 128)
        return blocks

    def reach(self, position: int) -> None:
        """Report that the file is done up to this byte."""
        if position > self._position:
            if self._progress:
                self._progress(position - self._position)
            self._position = position

    def _mode(self) -> int:
        try:
            return self.path.stat().st_mode
        except OSError as error:
            raise InputError(f"{self.name}: {error.strerror}") from None

    def _read(self) -> Blocks:
        try:
            file: Any
            with nullcontext(sys.stdin.buffer) if self.is_stdin else self.path.open("rb") as file:
                read = file.read1 if self._prompt else file.read
                position = 0
                while block := read(BLOCK_BYTES):
                    self.reach(position := position + len(block))
                    yield block
        except OSError as error:
            raise InputError(f"{self.name}: {error.strerror or error}") from None

    def _unpack(self, blocks: Blocks, start: Callable[[], Any]) -> Blocks:
        """Decompress stream after stream, with a decompressor that can be told how much to give."""
        stream = None
        for data in blocks:
            while (stream and not stream.needs_input) or (data if stream else data.strip(b"\0")):
                data, stream = (data, stream) if stream else (data.lstrip(b"\0"), start())
                try:
                    output = stream.decompress(data, BLOCK_BYTES)
                except (OSError, lzma.LZMAError) as error:
                    raise InputError(f"{self.name} is damaged: {error}") from None
                data, stream = (stream.unused_data, None) if stream.eof else (b"", stream)
                if output:
                    yield output
        if stream:
            raise InputError(f"{self.name} is truncated: its compressed data ends early")

    def _inflate(
        self, blocks: Blocks, start: Callable[[], Any], failure: type[Exception], sip: int
    ) -> Blocks:
        """Decompress frame after frame, in sips too small to swell beyond about 4 MiB.

        zstandard's own file reader is no use here: it takes a truncated file for a whole one.
        """
        frame, output = None, bytearray()
        for block in blocks:
            for data in _slices(block, sip):
                while data := (data if frame else data.lstrip(b"\0")):  # padding between frames
                    frame = frame or start()
                    try:
                        output += frame.decompress(data)
                    except failure as error:
                        raise InputError(f"{self.name} is damaged: {error}") from None
                    data, frame = (frame.unused_data, None) if frame.eof else (b"", frame)
                while len(output) >= BLOCK_BYTES:
                    yield bytes(output[:BLOCK_BYTES])
                    del output[:BLOCK_BYTES]
            if output:
                yield bytes(output)
                output.clear()
        if frame:
            raise InputError(f"{self.name} is truncated: its compressed data ends early")


def peek(blocks: Blocks, enough: Callable[[bytearray], bool]) -> tuple[bytes, Blocks]:
    """The start of a stream, and the whole stream again."""
    taken: list[bytes] = []
    head = bytearray()
    for block in blocks:
        taken.append(block)
        head += block
        if enough(head):
            break
    return bytes(head), chain(taken, blocks)


def _slices(data: bytes, size: int) -> Blocks:
    return (data[at : at + size] for at in range(0, len(data), size))
