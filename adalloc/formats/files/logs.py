"""Read event logs in bounded memory, whatever their format and their order."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from tempfile import TemporaryFile

from adalloc.errors import InputError
from adalloc.formats.files.disorder import Disorder
from adalloc.formats.files.log_file import LogFile
from adalloc.formats.files.merge import Log, merged, most_at_once
from adalloc.formats.files.parts import parts_of
from adalloc.formats.files.problems import Problems
from adalloc.formats.files.spool import Page, Spool, Timed
from adalloc.model.arrivals import Arrivals
from adalloc.settings import Settings
from adalloc.settings.codecs import InputFormat

__all__ = ["InputFormat", "Problems", "read_log", "read_records"]


_SHORT_LOG_BYTES = 8 << 20  # read by the JSON library in far less time than the parser compiles in
_PACKED = (".gz", ".zst", ".bz2", ".xz")
_MOST_INTERLEAVED = 64  # logs; more take less memory to sort


def read_log(
    paths: Sequence[Path | str] | Path | str,
    *,
    format: InputFormat = "events",
    currency: str = "USD",
    problems: Problems | None = None,
    progress: Callable[[int], None] | None = None,
    settings: Settings | None = None,
) -> Iterator[Arrivals]:
    """The valid events of some logs, some thousands at a time. No chunk is empty.

    A log is a file, a folder, a pattern, or `-` for standard input. Several are merged by time,
    and all are sorted if one is far out of order. `settings` names and maps columns, and takes the
    place of `format` and `currency`. Bad lines go to `problems`, and `progress` hears how many
    more bytes of file are done. Raises InputError for a log that is missing, unreadable or
    truncated, and without `problems` for its first bad line.
    """
    settings = settings or Settings.model_construct(input_format=format, currency=currency)
    shares = _Shares(progress)
    files = _files(paths, settings, problems or Problems(_refuse), shares.read, is_replay=True)
    with TemporaryFile() as temporary:
        spool, logs = Spool(temporary), list[tuple[LogFile, Disorder, list[Page] | None]]()
        for file in files:
            if settings.order != "time" and (disorder := file.survey()):
                logs.append((file, disorder, None))
            elif pages := _kept(file.valid_records(), spool, disorder := Disorder()):
                logs.append((file, disorder, pages))

        def decoded(parts: Iterable[Timed]) -> Iterator[Arrivals]:
            return map(files[0].arrivals, parts)

        orders = [disorder for _, disorder, _ in logs]
        is_tangled = most_at_once([(each.start, each.last) for each in orders]) > _MOST_INTERLEAVED
        if _must_sort(settings, is_tangled or any(each.needs_sorting for each in orders)):
            kept = (pages or map(spool.add, file.valid_records()) for file, _, pages in logs)
            log = decoded(spool.sorted(chain.from_iterable(kept)))
        else:
            log = merged(
                Log(order.start, decoded(map(spool.read, pages)) if pages else file.events())
                for file, order, pages in logs
            )
        yield from shares.serve(log, sum(each.count for each in orders))


def read_records(
    paths: Sequence[Path], *, problems: Problems, settings: Settings | None = None
) -> Iterator[list[bytes]]:
    """The records of some logs, to be published: as given, unless that is far out of order.

    JSON that workers can read passes untouched, valid or not. Other rows become JSON, and those
    that are not events go to `problems`. A pipe is passed on as it comes, unless the order is set
    to `time`. Raises InputError as `read_log` does.
    """
    settings = settings or Settings.model_construct()
    files = _files(paths, settings, problems, None, is_replay=False)
    if not _must_sort(settings, all(file.seekable for file in files)):
        yield from chain.from_iterable(file.records() for file in files)
        return
    with TemporaryFile() as temporary:
        spool, disorder = Spool(temporary), Disorder()
        pages = _kept(chain.from_iterable(file.timed_records() for file in files), spool, disorder)
        is_sorted = _must_sort(settings, disorder.needs_sorting)
        for timed in spool.sorted(pages) if is_sorted else map(spool.read, pages):
            yield timed.records


def _files(
    paths: Sequence[Path | str] | Path | str,
    settings: Settings,
    problems: Problems,
    progress: Callable[[int], None] | None,
    is_replay: bool,
) -> list[LogFile]:
    """All are looked up first, so that a mistyped name does not leave a stream half fed."""
    names = map(Path, [paths] if isinstance(paths, Path | str) else paths)
    parts = list(chain.from_iterable(map(parts_of, names)))
    is_short = _is_short([part.path for part in parts])
    return [LogFile(part, settings, problems, progress, is_replay, is_short) for part in parts]


def _is_short(paths: Sequence[Path]) -> bool:
    """Whether that can be told from their sizes, as it cannot for a pipe or a packed file."""
    if any(path.suffix in _PACKED or not os.path.isfile(path) for path in paths):  # noqa: PTH113
        return False
    return sum(path.stat().st_size for path in paths) < _SHORT_LOG_BYTES


def _kept(parts: Iterable[Timed], spool: Spool, disorder: Disorder) -> list[Page]:
    pages = []
    for timed in parts:
        disorder.add(timed.time[timed.time >= 0])
        pages.append(spool.add(timed))
    return pages


def _must_sort(settings: Settings, by_default: bool) -> bool:
    return by_default if settings.order == "auto" else settings.order == "time"


def _refuse(problem: str) -> None:
    raise InputError(problem)


class _Shares:
    """Half of a log's bytes count as done when it is read, and half when it is served."""

    def __init__(self, progress: Callable[[int], None] | None) -> None:
        self._progress, self._owed = progress or (lambda _: None), 0

    def read(self, size: int) -> None:
        self._progress(size // 2)
        self._owed += size - size // 2

    def serve(self, log: Iterable[Arrivals], records: int) -> Iterator[Arrivals]:
        for arrivals in log:
            yield arrivals
            step = self._owed * len(arrivals) // max(records, len(arrivals))
            self._progress(step)
            self._owed, records = self._owed - step, records - len(arrivals)
        self._progress(self._owed)
