"""The files that a log's name stands for: itself, a folder's, or those that match a pattern."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from adalloc.errors import InputError

_PARTITION = re.compile(r"(\w+)=(.+)")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_TABLE_JOURNALS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}


class Part(NamedTuple):
    path: Path
    partition: dict[str, str]  # what folders such as country=DE say about all its rows


def parts_of(name: Path) -> list[Part]:
    """Raises InputError if a folder or a pattern has none."""
    try:
        if name.is_dir():
            matches = [name]
        elif re.search(r"[*?[]", str(name)) and not name.exists():
            pattern = str(name.relative_to(name.anchor))
            matches = [m for m in Path(name.anchor).glob(pattern) if not _is_passed_over(m, name)]
        else:
            return [Part(name, {})]
        found = [file for m in matches for file in (_files_in(m) if m.is_dir() else [m])]
    except (OSError, ValueError) as error:
        place, cause = getattr(error, "filename", name), getattr(error, "strerror", error)
        raise InputError(f"{place}: {cause}") from None
    if not found:
        raise InputError(f"{name}: no log is there")
    distinct = {path.resolve(): path for path in found}.values()
    return [Part(path, _partition(path)) for path in sorted(distinct, key=_natural_order)]


def _files_in(folder: Path) -> Iterator[Path]:
    for entry in sorted(folder.iterdir()):
        if kind := _TABLE_JOURNALS.get(entry.name):
            raise InputError(f"{folder} is a {kind} table, whose files hold old rows: export it")
        if _is_marker(entry.name):
            continue
        if not entry.is_dir():
            yield entry
        elif not folder.resolve().is_relative_to(entry.resolve()):  # a link may lead back up
            yield from _files_in(entry)


def _is_marker(name: str) -> bool:
    """What jobs leave beside their parts: _SUCCESS, _temporary/, .part-0.crc."""
    return (name.startswith(("_", ".")) and "=" not in name) or name.endswith("_$folder$")


def _is_passed_over(match: Path, pattern: Path) -> bool:
    return any(_is_marker(each) and each not in pattern.parts for each in match.parts)


def _partition(path: Path) -> dict[str, str]:
    pairs = filter(None, map(_PARTITION.fullmatch, path.parent.parts))
    return {pair[1]: unquote(pair[2]) for pair in pairs if pair[2] != _NO_VALUE}


def _natural_order(path: Path) -> str:
    """part-9 comes before part-10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path))
