"""Read event logs."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Literal

from adalloc.engine import openrtb
from adalloc.engine.decode import Arrivals, decode
from adalloc.errors import InputError
from adalloc.files.problems import Problems

__all__ = ["LogFormat", "Problems", "read_log", "read_records"]

LogFormat = Literal["events", "openrtb"]


def read_log(
    paths: Sequence[Path],
    *,
    format: LogFormat = "events",
    currency: str = "USD",
    problems: Problems,
    progress: Callable[[int], None] | None = None,
) -> Iterator[Arrivals]:
    parser = openrtb.parser(currency) if format == "openrtb" else None
    for path in paths:
        line = 1
        for lines in _lines(path):
            arrivals, invalid = decode(lines, parser)
            for each in invalid:
                problems.add(str(path), line + each.record, each.reason)
            line += len(lines)
            if progress:
                progress(sum(map(len, lines)))
            if arrivals:
                yield arrivals


def read_records(paths: Sequence[Path], *, problems: Problems) -> Iterator[list[bytes]]:
    for path in paths:
        for lines in _lines(path):
            yield [line.rstrip() for line in lines if line.strip()]


def _lines(path: Path) -> Iterator[list[bytes]]:
    try:
        with path.open("rb") as file:
            while lines := file.readlines(1 << 19):
                yield lines
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
