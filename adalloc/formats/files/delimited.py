"""The rows of a log in CSV, TSV or the like."""

import csv
import re
from collections import deque
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

from adalloc.errors import InputError
from adalloc.formats.codecs.base import describe
from adalloc.formats.codecs.flat import field_of
from adalloc.formats.files.cells import DELIMITERS, cell_text
from adalloc.formats.files.encodings import WesternFallback
from adalloc.formats.files.headers import check_header
from adalloc.formats.files.lines import MAX_LINE_BYTES, Reject, split_lines
from adalloc.formats.files.rows import Rows
from adalloc.formats.files.stamps import DAY_COLUMNS
from adalloc.formats.files.streams import Blocks
from adalloc.text import quoted, squashed

_HEADER_WITHIN = 20
_MOST_LINES_IN_A_ROW = 200
_DELIMITERS = DELIMITERS + "^\x01"  # Ad Manager's Data Transfer files, and Hive's
_W3C_FIELDS = "#Fields:"
_DECORATION = re.compile(r"[-+| ,\t]*--[-+| ,\t]*|\(\d+ rows?( affected)?\)|\\\.|\x1a")  # psql's

_Line = tuple[int, str | None]  # None if it cannot be decoded


class LogHeader(NamedTuple):
    line: int  # 0 if the file has none
    delimiter: str
    names: list[str]
    is_w3c: bool = False  # the extended log format, whose other lines of `#` are not rows


def find_header(head: bytes, mapped: Collection[str]) -> LogHeader | None:
    """The early line that names the most fields of an event, unless JSON comes first."""
    best, most = None, (0, 0)
    for number, line in enumerate(lines := _first_lines(head), 1):
        if line.lstrip().startswith(("{", "[")):
            break
        if line.startswith(_W3C_FIELDS) and "," not in line:
            # CloudFront parts its names with spaces, and its cells with tabs.
            delimiter = "\t" if "\t" in "".join(lines[number - 1 :]) else " "
            return LogHeader(number, delimiter, line.removeprefix(_W3C_FIELDS).split(), is_w3c=True)
        # A piece of a JSON line, such as "id":"e1", must not pass for a header.
        for delimiter in _DELIMITERS if '":' not in line else ():
            with suppress(csv.Error):
                names = _cells(line.removeprefix(_W3C_FIELDS), delimiter)
                known = {field_of(name) or (name if name in mapped else None) for name in names}
                if len(names) > 1 and any(squashed(name) in DAY_COLUMNS for name in names):
                    known.add("ts")
                if (found := len(known - {None})) and (found, len(names)) > most:
                    best, most = LogHeader(number, delimiter, names), (found, len(names))
    return best


def header_given(head: bytes, columns: str, name: str) -> LogHeader:
    """Columns beyond those named are `column5` and so on. A header in the file is passed over."""
    names = [each.strip() for each in columns.split(",")]
    number, first = next((each for each in enumerate(_first_lines(head), 1) if each[1]), (0, ""))
    delimiter = next((each for each in "\x01\t" if each in first), max(DELIMITERS, key=first.count))
    cells = next(csv.reader([first], delimiter=delimiter), names) or names
    if len(cells) < len(names):
        raise InputError(f"{name} has {len(cells)} columns, but --columns names {len(names)}")
    is_header = cells[: len(names)] == names or not any(
        re.search(r"^\W*\d|\d:\d", c) for c in cells
    )
    names += [f"column{at + 1}" for at in range(len(names), len(cells))]
    return LogHeader(number if is_header and "ts" in map(field_of, names) else 0, delimiter, names)


def refuse_headerless(head: bytes, name: str) -> None:
    lines = [line.strip() for line in _first_lines(head) if line.strip()]
    if lines and not any(line[0] in "{[" for line in lines) and set(lines[0]) & set(_DELIMITERS):
        raise InputError(
            f"{name} has no header row that names an id or a time; it starts {quoted(lines[0])}. "
            "Name its columns, as in --columns id,ts,country, or say which of its headers is the "
            "time, as in --fields ts=NAME"
        )


def delimited_rows(blocks: Blocks, header: LogHeader, name: str, reject: Reject) -> Rows:
    check_header(header.names, name)
    width, decode = len(header.names), WesternFallback(name).decode

    def lines() -> Iterator[_Line]:
        for chunk in split_lines(blocks, name, reject):
            for number, record in zip(chunk.lines, chunk.records, strict=True):
                try:
                    if number > header.line:
                        yield number, decode(number, record)
                except UnicodeError:
                    yield number, None

    rest, ahead = lines(), deque[_Line]()
    while found := (ahead.popleft() if ahead else next(rest, None)):
        number, text = found
        if text is None:
            reject(number, "the row is not UTF-8: save the log as UTF-8")
            continue
        if header.is_w3c and text.startswith("#"):
            if text.startswith(_W3C_FIELDS) and text[len(_W3C_FIELDS) :].split() != header.names:
                raise InputError(f"{name}:{number}: the columns change here: split the log in two")
            continue
        try:
            cells = _row(text, header)
        except csv.Error as error:
            ahead.extend(islice(rest, _MOST_LINES_IN_A_ROW - len(ahead)))
            if not (cells := _row_of_several_lines(text, ahead, header)):
                reject(number, f"not a row of CSV: {describe(error)}")
        if not any(cells) or cells == header.names or _DECORATION.fullmatch(text):
            continue
        if len(cells) < width or any(cells[width:]):
            reject(number, f"the row has {len(cells)} cells, and the header has {width}")
        else:
            yield number, dict(zip(header.names, cells, strict=False))


def _row(text: str, header: LogHeader) -> list[str]:
    try:
        cells = _cells(text, header.delimiter)
        if len(cells) == len(header.names) or '\\"' not in text:
            return cells
    except csv.Error:
        if header.delimiter == "\t" and text.count("\t") + 1 == len(header.names):
            return text.split("\t")  # most writers of TSV quote nothing
        if '\\"' not in text:
            raise
    return _cells(text, header.delimiter, escapechar="\\", doublequote=False)  # as Spark writes


def _row_of_several_lines(text: str, ahead: deque[_Line], header: LogHeader) -> list[str]:
    """Empty if the open quotation mark is a stray one, which must not swallow the rows after it."""
    for count, (_, line) in enumerate(ahead if text.count('"') % 2 else (), 1):
        if line is None:
            break
        text += f"\n{line}"
        if line.count('"') % 2:
            with suppress(csv.Error):
                if len(cells := _row(text, header)) == len(header.names):
                    for _ in range(count):
                        ahead.popleft()
                    return cells
            break
        is_row = '"' not in line and line.count(header.delimiter) + 1 == len(header.names)
        if is_row or len(text) > MAX_LINE_BYTES:
            break
    return []


def _first_lines(head: bytes) -> list[str]:
    lines = head.split(b"\n", _HEADER_WITHIN)[:_HEADER_WITHIN]
    return [line.rstrip(b"\r").decode(errors="replace") for line in lines]


def _cells(text: str, delimiter: str, **dialect: Any) -> list[str]:
    if '"' not in text:
        return list(map(cell_text if "'" in text else str.strip, text.split(delimiter)))
    rows = csv.reader([text], delimiter=delimiter, skipinitialspace=True, strict=True, **dialect)
    return list(map(cell_text, next(rows)))
