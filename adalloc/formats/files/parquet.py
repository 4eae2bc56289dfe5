"""The rows of a Parquet file, a few megabytes at a time, however far its values are packed."""

import tempfile
from contextlib import ExitStack
from typing import Any

import pyarrow
import pyarrow.compute
import pyarrow.parquet

from adalloc.errors import InputError
from adalloc.formats.files.headers import check_header
from adalloc.formats.files.lines import CHUNK_RECORDS
from adalloc.formats.files.rows import Rows
from adalloc.formats.files.streams import Blocks, InputFile
from adalloc.model.event import MAX_RECORD_BYTES

_BATCH_BYTES = 16 << 20
_VALUE_BYTES = 16  # the least that a value takes once it is read
_MOST_SWOLLEN_BYTES = 256 << 20
_MOST_SWELLING = 200


def parquet_rows(blocks: Blocks, source: InputFile) -> Rows:
    try:
        with ExitStack() as stack:
            if source.seekable and not source.compressed:
                file: Any = stack.enter_context(source.path.open("rb"))
            else:  # Parquet's index is at its end
                file = stack.enter_context(tempfile.TemporaryFile())
                file.writelines(blocks)
            yield from _rows(file, source)
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(f"{source.name} is truncated or not readable Parquet: {error}") from None


def _rows(file: Any, source: InputFile) -> Rows:
    table = _open(file)
    check_header(names := table.schema_arrow.names, source.name)
    size, done = source.path.stat().st_size if source.seekable else 0, 0
    for group in range(table.num_row_groups):
        count = _BATCH_BYTES // _row_bytes(file, table.metadata, group, source.name)
        for batch in table.iter_batches(min(count, CHUNK_RECORDS), [group], use_threads=False):
            rows = zip(*map(_values, batch.columns), strict=True)
            yield from enumerate((dict(zip(names, row, strict=True)) for row in rows), done + 1)
            done += len(batch)
            source.reach(size * done // table.metadata.num_rows)
    source.reach(size)


def _open(file: Any, **options: Any) -> Any:
    return pyarrow.parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False, **options)


def _row_bytes(file: Any, metadata: Any, index: int, name: str) -> int:
    """What a row of this group may unpack to, found without unpacking any."""
    group = metadata.row_group(index)
    rows, total = max(group.num_rows, 1), 0
    columns = [group.column(at) for at in range(group.num_columns)]
    for column in columns:
        stored = column.total_uncompressed_size + _VALUE_BYTES * max(column.num_values - rows, 0)
        if stored > max(_MOST_SWOLLEN_BYTES, _MOST_SWELLING * column.total_compressed_size):
            raise _too_large(name, column)
        total += stored + _VALUE_BYTES * rows
    for at, column in enumerate(columns):
        longest = metadata.schema.column(at).length
        if "DELTA_BYTE_ARRAY" in column.encodings:  # each value may repeat the one before it
            longest = min(column.total_uncompressed_size, MAX_RECORD_BYTES)
        elif column.has_dictionary_page and column.physical_type == "BYTE_ARRAY":
            longest = _longest_in_dictionary(file, metadata, index, column.path_in_schema)
        repeated = longest * column.num_values
        if longest > MAX_RECORD_BYTES and repeated > _MOST_SWOLLEN_BYTES:
            raise _too_large(name, column)
        total += repeated
    return min(max(total // rows, 1), _BATCH_BYTES)


def _longest_in_dictionary(file: Any, metadata: Any, group: int, path: str) -> int:
    table = _open(file, metadata=metadata, read_dictionary=[path])
    batch = next(table.iter_batches(1, [group], [path], use_threads=False), None)
    arrays, longest = list(batch.columns) if batch else [], 0
    for array in arrays:
        if pyarrow.types.is_dictionary(array.type):
            lengths = pyarrow.compute.binary_length(array.dictionary)
            longest = max(longest, pyarrow.compute.max(lengths).as_py() or 0)
        elif pyarrow.types.is_struct(array.type):
            arrays += array.flatten()
        elif pyarrow.types.is_nested(array.type):
            arrays.append(array.values)
    return longest


def _too_large(name: str, column: Any) -> InputError:
    return InputError(
        f"{name}: column {column.path_in_schema!r} unpacks to far more than events can hold, "
        f"at {MAX_RECORD_BYTES >> 10} KiB each: export the log without it"
    )


def _values(column: Any) -> Any:
    kind = column.type
    if pyarrow.types.is_timestamp(kind):  # Python's times have no nanoseconds
        column = column.cast(pyarrow.timestamp("us", kind.tz and "UTC"), safe=False)
    elif pyarrow.types.is_time(kind):
        column = column.cast(pyarrow.time64("us"), safe=False).cast(pyarrow.string())
    elif pyarrow.types.is_binary(kind):  # older writers do not mark their text
        return [None if v is None else v.decode(errors="backslashreplace") for v in column.tolist()]
    elif pyarrow.types.is_map(kind):
        return [None if pairs is None else dict(pairs) for pairs in column.to_pylist()]
    return column.to_pylist()
