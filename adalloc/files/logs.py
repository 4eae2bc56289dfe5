"""Read event logs in bounded memory: JSON Lines, CSV or Parquet, compressed or not."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Literal

import numpy as np

from adalloc.codecs import make_codec
from adalloc.codecs.base import Codec
from adalloc.errors import InputError
from adalloc.files.lines import Chunk, as_utf8, split_json
from adalloc.files.merge import Log, merged
from adalloc.files.problems import Problems
from adalloc.files.streams import Source, peek
from adalloc.files.tables import PARQUET, csv_chunks, find_csv_header, parquet_chunks
from adalloc.model.arrivals import Arrivals
from adalloc.model.periods import FOREVER

__all__ = ["LogFormat", "Problems", "read_log", "read_records"]

LogFormat = Literal["events", "openrtb"]


def read_log(
    paths: Sequence[Path | str] | Path | str,
    *,
    format: LogFormat = "events",
    currency: str = "USD",
    problems: Problems | None = None,
    progress: Callable[[int], None] | None = None,
) -> Iterator[Arrivals]:
    """The valid events of some logs, a few thousand at a time. No chunk is empty.

    Each log is read in its own order, and several are merged by time. `-` is standard input. Bad
    lines go to `problems`, and `progress` hears how many more bytes of file are done.
    Raises InputError for a log that is missing, unreadable or truncated, and without `problems`
    for its first bad line.
    """
    paths = [paths] if isinstance(paths, Path | str) else paths
    problems = Problems(_refuse) if problems is None else problems
    codec = make_codec(format, currency)
    logs = []
    for path in map(Path, paths):
        source = Source(path, progress)
        log = _arrivals(source, codec, problems)
        if len(paths) == 1:
            first = []
        elif source.seekable:  # look and close, so that a thousand logs need no more than one
            first = list(islice(_arrivals(Source(path), codec, Problems()), 1))
        else:
            first = list(islice(log, 1))
            log = chain(first, log)
        logs.append(Log(_start(first[0]) if first else FOREVER, log))
    yield from merged(logs)


def read_records(paths: Sequence[Path], *, problems: Problems) -> Iterator[list[bytes]]:
    """The records of some logs, to be published, in the order given.

    JSON passes untouched, valid or not. Rows of CSV or Parquet become JSON, and those that are
    not events go to `problems`. Raises InputError as `read_log` does.
    """
    # All are looked up first, so that a mistyped name does not leave the stream half fed.
    sources = [Source(path, prompt=True) for path in paths]
    for source in sources:
        for chunk in _chunks(source, problems):
            if records := [record for record in chunk.records if not record.isspace()]:
                yield records


def _refuse(problem: str) -> None:
    raise InputError(problem)


def _start(first: Arrivals) -> int:
    """The first time, or the second if that is earlier: one may be dated far ahead."""
    return int(first.time[:2].min())


def _arrivals(source: Source, codec: Codec, problems: Problems) -> Iterator[Arrivals]:
    latest, is_requests = None, not codec.is_one_event_a_record
    for records, lines in _chunks(source, problems, json_only=is_requests):
        # A request with no time is let through at 0, and given a better one below.
        arrivals, invalid = codec.decode(records, lambda _: 0 if is_requests else None)
        for index, reason in invalid:
            if not records[index].isspace():
                problems.add(source.name, lines[index], reason)
        if arrivals and is_requests:
            arrivals = _with_times(arrivals, latest, source)
            latest = int(arrivals.time[-1])
        if arrivals:
            yield arrivals


def _chunks(source: Source, problems: Problems, json_only: bool = False) -> Iterator[Chunk]:
    reject = partial(problems.add, source.name)
    magic, blocks = peek(source.blocks(), lambda head: len(head) >= len(PARQUET))
    if magic.startswith(PARQUET):
        table = parquet_chunks(blocks, source, reject)
    else:
        head, blocks = as_utf8(blocks, source.name)
        header = find_csv_header(head)
        if header is None:
            named_csv = {".csv", ".tsv"} & {suffix.lower() for suffix in source.path.suffixes}
            if named_csv and head.lstrip()[:1] not in b"{[":
                raise InputError(f"{source.name} has no header row: name the columns, as in id,ts")
            return split_json(head, blocks, source.name, reject)
        table = csv_chunks(blocks, header, source.name, reject)
    if json_only:
        raise InputError(f"{source.name} is a table, and OpenRTB requests must be JSON")
    return table


def _with_times(arrivals: Arrivals, latest: int | None, source: Source) -> Arrivals:
    """Give each request that has no time that of the one before it."""
    stated = np.array([event.ts is not None for event in arrivals.events])
    if latest is None and stated.any():  # the file's own time would be later than all of these
        latest = int(arrivals.time[stated][0])
    elif latest is None:
        latest = int(1000 * (source.path.stat().st_mtime if source.seekable else time.time()))
    times = np.concatenate([[latest], arrivals.time[stated]])
    return replace(arrivals, time=times[stated.cumsum()])
