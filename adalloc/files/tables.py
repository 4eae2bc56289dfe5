"""The rows of a log in CSV or Parquet."""

import csv
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

from adalloc.codecs.base import describe
from adalloc.errors import InputError
from adalloc.files.cells import DELIMITERS, cell_text
from adalloc.files.lines import CHUNK_RECORDS, Chunk, Reject, split_lines
from adalloc.files.rows import Layout, Rows, role_of
from adalloc.files.streams import Blocks, Source

PARQUET = b"PAR1"

_HEADER_WITHIN = 20


class Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]


def find_csv_header(head: bytes) -> Header | None:
    """The early line that names the most fields of an event, unless JSON comes first."""
    best, most = None, 0
    for number, line in enumerate(head.split(b"\n", _HEADER_WITHIN)[:_HEADER_WITHIN], 1):
        if line.lstrip().startswith((b"{", b"[")):
            break
        for delimiter in DELIMITERS:
            with suppress(ValueError, csv.Error):
                names = _cells(line.rstrip(b"\r"), delimiter)
                found = len(set(map(role_of, names)) - {None})
                # A piece of a JSON line, such as "id":"e1", must not pass for a header.
                if found > most and b'":' not in line:
                    best, most = Header(number, delimiter, names), found
    return best


def csv_chunks(blocks: Blocks, header: Header, name: str, reject: Reject) -> Iterator[Chunk]:
    return Layout(header.names, name).chunks(_csv_rows(blocks, header, reject), reject)


def _csv_rows(blocks: Blocks, header: Header, reject: Reject) -> Rows:
    """A row is one line, so that a stray quotation mark cannot swallow the rows after it."""
    width = len(header.names)
    for chunk in split_lines(blocks, reject):
        for line, record in zip(chunk.lines, chunk.records, strict=True):
            if line <= header.line:
                continue
            try:
                cells = _cells(record, header.delimiter)
            except (ValueError, csv.Error) as error:
                reject(line, f"not a row of CSV: {describe(error)}")
                continue
            if not any(cells) or cells == header.names:
                continue
            if len(cells) < width or any(cells[width:]):
                reject(line, f"the row has {len(cells)} cells, and the header has {width}")
            else:
                yield line, cells


def _cells(line: bytes, delimiter: str) -> list[str]:
    text = line.decode()
    if '"' not in text:
        return list(map(cell_text if "'" in text else str.strip, text.split(delimiter)))
    rows = csv.reader([text], delimiter=delimiter, skipinitialspace=True, strict=True)
    return list(map(cell_text, next(rows)))


def parquet_chunks(blocks: Blocks, source: Source, reject: Reject) -> Iterator[Chunk]:
    import pyarrow
    import pyarrow.parquet

    try:
        with ExitStack() as stack:
            if source.seekable and not source.compressed:
                file: Any = stack.enter_context(source.path.open("rb"))
            else:  # Parquet's index is at its end
                file = stack.enter_context(tempfile.TemporaryFile())
                file.writelines(blocks)
            table = pyarrow.parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
            layout = Layout(table.schema_arrow.names, source.name)
            yield from layout.chunks(_parquet_rows(table, source), reject)
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(f"{source.name} is truncated or not readable Parquet: {error}") from None


def _parquet_rows(table: Any, source: Source) -> Rows:
    size = source.path.stat().st_size if source.seekable else 0
    done = 0
    for batch in table.iter_batches(CHUNK_RECORDS, use_threads=False):
        yield from enumerate(zip(*map(_values, batch.columns), strict=True), done + 1)
        done += len(batch)
        source.reach(size * done // table.metadata.num_rows)
    source.reach(size)


def _values(column: Any) -> Any:
    import pyarrow

    if pyarrow.types.is_timestamp(column.type):  # Python's times have no nanoseconds
        column = column.cast(pyarrow.timestamp("us"), safe=False)
    elif pyarrow.types.is_binary(column.type):  # older writers do not mark their text
        return [None if v is None else v.decode(errors="backslashreplace") for v in column.tolist()]
    return column.to_pylist()
