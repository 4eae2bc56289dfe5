"""Campaigns in TOML or JSON."""

import re
import tomllib
from decimal import Decimal
from itertools import islice
from typing import Any, Literal

from adalloc.errors import InputError
from adalloc.formats.files.clauses import load_json
from adalloc.formats.files.entries import MAX_CAMPAIGNS, MAX_VALUES, FileDraft, FileEntry, at_most
from adalloc.text import quoted

VERSION = 1

_ID = re.compile(r"""(?:"id"\s*:|^[ \t]*id *=)""", re.MULTILINE)
_LISTS = ("campaigns", "campaign")


def draft_of_document(text: str, file: str, format: Literal["json", "toml"]) -> FileDraft:
    ids = islice(_ID.finditer(text), MAX_CAMPAIGNS + 1)
    at_most(MAX_CAMPAIGNS, sum(1 for _ in ids), "campaigns" + " and ads" * ("ads" in text), file)
    at_most(MAX_VALUES, sum(map(text.count, ",{[")), "values", file)
    try:
        document = load_json(text) if format == "json" else _load_toml(text)
        tables = document if isinstance(document, list) else _campaign_list(document)
    except ValueError as error:
        raise InputError(f"{file}: {error}") from None
    at_most(MAX_CAMPAIGNS, len(tables), "campaigns", file)
    return draft_of_tables(tables, file)


def draft_of_tables(tables: list[Any], file: str) -> FileDraft:
    draft = FileDraft(file, decimal_mark=".")
    for number, table in enumerate(tables, 1):
        entry = FileEntry(number, f"campaign {number}", {}, {})
        if not isinstance(table, dict):
            draft.reject(entry, None, f"{quoted(table)} is not a table of fields")
            continue
        if "id" in table:
            entry.place += f" ({quoted(table['id'])})"
        labels, columns = [f"field {key}" for key in table], [[each] for each in table.values()]
        fields = draft.match_headers(entry, list(table), labels, columns.__getitem__)
        entry.fill(fields, table.values())
        draft.entries.append(entry)
    return draft


def _load_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text, parse_float=Decimal)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"not valid TOML: {error}") from None


def _campaign_list(document: object) -> list[object]:
    if not isinstance(document, dict):
        raise ValueError("expected a list of campaigns")
    version = document.get("version", VERSION)
    if version not in (VERSION, str(VERSION)):
        raise ValueError(
            f"the file is in format version {quoted(version)}, and this adalloc reads version "
            f"{VERSION}: upgrade adalloc"
        )
    keys = [key for key in document if key != "version" and not key.startswith(("#", "_", "$"))]
    # Anything else would be a misspelt list, or a setting that its author expects to apply.
    if len(keys) != 1 or keys[0] not in _LISTS or not isinstance(document[keys[0]], list):
        raise ValueError(
            'expected one list, "campaigns" (in TOML, [[campaigns]] tables), '
            f"but found {', '.join(map(quoted, keys)) or 'nothing'}"
        )
    return list(document[keys[0]])
