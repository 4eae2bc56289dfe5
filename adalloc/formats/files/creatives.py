"""A campaign's creative, landing URL and labels, as files write them."""

import json
import re
from contextlib import suppress
from decimal import Decimal

from adalloc.formats.files.words import is_blank
from adalloc.text import quoted

_DEEPEST = 50
_SEPARATOR = re.compile(r"[;|,\r\n]")
_WITHOUT_SCHEME = re.compile(r"[\w-]+(\.[\w-]+)+([/?#]|$)")


def read_labels(value: object) -> tuple[str, ...] | None:
    """From `cars; travel`, a list, or a cell that holds a JSON list."""
    if isinstance(value, str) and not isinstance(value := _json_in(text := value), list):
        value = [each.strip() for each in _SEPARATOR.split(text) if each.strip()]
    labels = value if isinstance(value, list) else [value]
    labels = [int(each) if type(each) is float and each.is_integer() else each for each in labels]
    if not all(isinstance(each, str) or type(each) is int for each in labels):
        raise ValueError(f"{quoted(value)} is neither a list of labels nor text like cars; travel")
    return tuple(map(str, labels)) or None


def labels_cell(labels: tuple[str, ...]) -> str:
    text = "; ".join(labels)
    is_plain = not (is_blank(text) or text.startswith("[")) and read_labels(text) == labels
    return text if is_plain else json.dumps(labels, ensure_ascii=False)


def read_url(value: object) -> str:
    url = str(value).strip()
    return f"https://{url}" if _WITHOUT_SCHEME.match(url) else url


def read_creative(value: object, is_cell: bool) -> object:
    """A cell has only text, so JSON in it is taken for JSON."""
    if isinstance(value, dict | list):
        return _as_json(value, _DEEPEST)
    return _as_json(_json_in(str(value)), _DEEPEST) if is_cell else str(value)


def creative_cell(creative: object) -> str:
    if isinstance(creative, str) and _json_in(creative) is creative:
        return creative
    return json.dumps(creative, ensure_ascii=False)


def _json_in(text: str) -> object:
    """The object, list or string that it spells, or else the text itself."""
    if text.startswith(("{", "[", '"')):
        with suppress(ValueError, RecursionError):
            return json.loads(text)
    return text


def _as_json(value: object, depth: int) -> object:
    """Without the exact decimals and the dates that a file's reader makes."""
    if depth < 0:
        raise ValueError(f"the creative is nested more than {_DEEPEST} deep")
    if isinstance(value, dict):
        return {name: _as_json(each, depth - 1) for name, each in value.items()}
    if isinstance(value, list):
        return [_as_json(each, depth - 1) for each in value]
    if isinstance(value, Decimal):
        return float(value)
    return value if value is None or isinstance(value, int | float) else str(value)
