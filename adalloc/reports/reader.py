"""Read the facts as one commit left them, within a limit on time and memory."""

import os
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any, TypeVar

import duckdb

from adalloc.errors import AdallocError, InputError
from adalloc.reports import sql
from adalloc.reports.manifest import File, Manifest, manifest_from
from adalloc.reports.storage import MissingFileError, Storage, open_storage
from adalloc.settings import Settings

Answer = TypeVar("Answer")

_MOST_THREADS = 4
_NARROW = "ask for fewer dates or dimensions, or raise"


class QueryTooLargeError(InputError):
    """A question needs more time, memory or rows than it may have."""


class Facts:
    def __init__(
        self, storage: Storage, manifest: Manifest, connection: sql.Connection, deadline: float
    ) -> None:
        self.storage, self.manifest, self.connection = storage, manifest, connection
        self._deadline = deadline

    def paths(self, files: Sequence[File]) -> list[str]:
        paths = []
        for each in files:
            self.check_time()
            paths.append(self.storage.fetch(each.name))
        return sql.exactly(paths)

    def select(self, query: str, files: Sequence[File], **given: object) -> list[tuple[Any, ...]]:
        """The query reads `sql.FILES`. Without files, there are no rows."""
        if not files:
            return []
        given["files"] = self.paths(files)
        return self.connection.execute(query, given).fetchall()

    def check_time(self) -> None:
        if time.monotonic() > self._deadline:
            raise duckdb.InterruptException


def read_facts(settings: Settings, ask: Callable[[Facts], Answer]) -> Answer:
    """`ask` is called again if the recorder merges away a file that it needs."""
    deadline = time.monotonic() + settings.report_seconds
    threads = min(os.cpu_count() or 1, _MOST_THREADS)
    with (
        open_storage(settings.facts, settings) as storage,
        closing(sql.connect(settings.report_memory_mb, threads)) as connection,
    ):
        done = threading.Event()
        watch = threading.Thread(target=_interrupt, args=(connection, deadline, done), daemon=True)
        watch.start()
        try:
            return _on_one_commit(storage, connection, deadline, ask)
        except duckdb.InterruptException:
            cause = f"the report took over {settings.report_seconds:g} seconds"
            raise QueryTooLargeError(f"{cause}: {_NARROW} ADALLOC_REPORT_SECONDS") from None
        except duckdb.OutOfMemoryException:
            cause = f"the report needs over {settings.report_memory_mb:,} MB"
            raise QueryTooLargeError(f"{cause}: {_NARROW} ADALLOC_REPORT_MEMORY_MB") from None
        finally:
            done.set()
            watch.join()


def _on_one_commit(
    storage: Storage, connection: sql.Connection, deadline: float, ask: Callable[[Facts], Answer]
) -> Answer:
    stored = storage.read_manifest()
    while True:
        try:
            return ask(Facts(storage, manifest_from(stored, storage.place), connection, deadline))
        except (duckdb.InterruptException, duckdb.OutOfMemoryException):
            raise
        except (MissingFileError, duckdb.Error) as error:
            if stored == (stored := storage.read_manifest()):
                if isinstance(error, MissingFileError):
                    raise
                cause = str(error).partition("\n")[0]
                raise AdallocError(f"cannot read the facts in {storage.place}: {cause}") from None


def _interrupt(connection: sql.Connection, deadline: float, done: threading.Event) -> None:
    """Keep interrupting from the deadline on, since an interrupt between queries stops neither."""
    while not done.wait(max(deadline - time.monotonic(), 0.01)):
        connection.interrupt()
