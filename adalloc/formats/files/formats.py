"""Tell a log's format from its content, and cut it into JSON records."""

from collections.abc import Iterator
from itertools import starmap

from adalloc.errors import InputError
from adalloc.formats.codecs.schemas import needing_extra
from adalloc.formats.files.access_logs import access_log_rows, is_access_log
from adalloc.formats.files.delimited import (
    delimited_rows,
    find_header,
    header_given,
    refuse_headerless,
)
from adalloc.formats.files.headers import Reading
from adalloc.formats.files.lines import Lines, as_utf8, split_json
from adalloc.formats.files.objects import object_chunks
from adalloc.formats.files.rows import event_chunks
from adalloc.formats.files.streams import InputFile, peek

_PARQUET, _AVRO = b"PAR1", b"Obj\x01"
_TAR = (b"ustar\0", b"ustar ")
_UNREAD = {b"ORC": "ORC", b"ARROW1": "Arrow", b"SQLite f": "SQLite", b"PGCOPY\n": "a binary COPY"}


def chunks_of(source: InputFile, reading: Reading, is_requests: bool) -> Iterator[Lines]:
    name, reject = reading.name, reading.reject
    chunks: Iterator[Lines]
    magic, blocks = peek(source.blocks(), lambda head: len(head) >= len(_PARQUET))
    if magic.startswith(_PARQUET):
        from adalloc.formats.files.parquet import parquet_rows  # pyarrow is slow to import

        rows = parquet_rows(blocks, source)
    elif magic.startswith(_AVRO):
        with needing_extra(f"{name} is Avro, which"):
            from adalloc.formats.codecs.schemas.avro_file import avro_chunks

        chunks = starmap(Lines, avro_chunks(blocks, name, reject, reading.settings.schema_fields))
        return chunks if is_requests else object_chunks(chunks, reading)
    elif kind := next((_UNREAD[each] for each in _UNREAD if magic.startswith(each)), None):
        raise InputError(f"{name} is {kind}: export it as Parquet, CSV or JSON Lines")
    else:
        if magic[257:263] in _TAR:
            raise InputError(f"{name} is packed with tar: unpack it, and name the folder")
        head, blocks = as_utf8(blocks, name)
        if reading.settings.columns and head.lstrip()[:1] not in b"{[":
            header = header_given(head, reading.settings.columns, name)
            rows = delimited_rows(blocks, header, name, reject)
        elif is_access_log(head):
            rows = access_log_rows(blocks, name, reject)
        elif found := find_header(head, reading.mapping.values()):
            rows = delimited_rows(blocks, found, name, reject)
        else:
            refuse_headerless(head, name)
            chunks = split_json(head, blocks, name, reject)
            return chunks if is_requests else object_chunks(chunks, reading)
    if is_requests:
        raise InputError(f"{name} is a table, and OpenRTB requests must be JSON")
    return event_chunks(rows, reading, is_table=True)
