"""Messages, tables and progress. Users' text is shown as text, never as markup or control codes."""

import logging
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgspec
from rich import box
from rich.console import Console, RenderableType
from rich.progress import Progress
from rich.table import Column, Table
from rich.text import Text

from adalloc.formats.files.problems import Problems
from adalloc.text import printable

_WIDTH_IN_A_PIPE = 1000


def say(message: str) -> None:
    print(_lines(message), flush=True)


def complain(message: str) -> None:
    print(f"adalloc: {_lines(message)}", file=sys.stderr, flush=True)


class StderrHandler(logging.Handler):
    """Unlike a handler that holds on to standard error, it writes above a progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            complain(self.format(record))
        except Exception:
            self.handleError(record)


def print_json(document: Any) -> None:
    print(msgspec.json.encode(document).decode(), flush=True)


def show(*parts: RenderableType) -> None:
    width = None if sys.stdout.isatty() else _WIDTH_IN_A_PIPE
    Console(highlight=False, markup=False, emoji=False, width=width).print(*parts)


def table(headers: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> Table:
    """The first columns are text, and the rest numbers."""
    columns = (
        Column(header, justify="left" if at < text_columns else "right", overflow="fold")
        for at, header in enumerate(headers)
    )
    made = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for row in rows:
        made.add_row(*(Text(printable(cell)) for cell in row))
    return made


def figure(number: float | None, form: str) -> str:
    return "-" if number is None else format(number, form)


def report_problems(problems: Problems) -> None:
    if problems.count:
        more = problems.count - len(problems.examples)
        noun = "line" if problems.count == 1 else "lines"
        lines = [f"skipped {problems.count:,} bad {noun}:", *problems.examples]
        complain("\n  ".join([*lines, f"and {more:,} more"] if more else lines))


@contextmanager
def reading(label: str, paths: Sequence[Path]) -> Iterator[Callable[[int], None]]:
    """A progress bar on a terminal's standard error. Call what this yields with the bytes read."""
    sizes = [path.stat().st_size if path.is_file() else None for path in paths]
    total = None if None in sizes else sum(filter(None, sizes))
    console = Console(stderr=True)
    quiet = not console.is_terminal
    with Progress(console=console, transient=True, disable=quiet, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.advance(task, done)


def _lines(message: str) -> str:
    return "\n".join(map(printable, message.split("\n")))
