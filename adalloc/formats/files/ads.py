"""A campaign's ads and creatives, as files write them: in a cell, a list or a table of ads."""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from decimal import Decimal
from itertools import zip_longest
from typing import Any

from pydantic import ValidationError

from adalloc.errors import InputError
from adalloc.formats.files.cells import name_in
from adalloc.formats.files.clauses import load_json
from adalloc.formats.files.columns import is_set_aside
from adalloc.formats.files.entries import FileDraft, Unreadable
from adalloc.formats.files.numbers import Numbers
from adalloc.formats.files.spreadsheets import HEADER_WITHIN, Row
from adalloc.formats.files.words import is_blank, truth_of, word_for
from adalloc.model.campaign import Ad
from adalloc.text import listed, quoted, squashed

# Each field's name in a file, and its name in the model.
AD_FIELDS = {name.removesuffix("_micros"): name for name in Ad.model_fields}

_KNOWN = {squashed(name): name for name in AD_FIELDS} | {
    **dict.fromkeys(("ad", "adid"), "id"),
    **dict.fromkeys(("medium", "mediatype"), "media"),
    **dict.fromkeys(("productid", "sku"), "product"),
    "markup": "creative",
    "landingpage": "landing_url",
}
_OWNERS = "campaign", "campaignid", "lineitemid"
_LABELS = "name", "note", "notes", "comment", "comments", "remarks"
_SIZE = re.compile(r"(\d+) ?[x×X*] ?(\d+)v?")
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d\d)")
_DEEPEST = 50
_SEPARATOR = re.compile(r"[;|,\r\n]")
_WITHOUT_SCHEME = re.compile(r"[\w-]+(\.[\w-]+)+([/?#]|$)")


class AdRow(dict[str, object]):
    """An ad from a table, whose cells are all text."""

    place = ""


def read_ads(value: object, read_bid: Callable[[object], int]) -> tuple[Ad, ...]:
    """Read ads from a list of tables, or a cell that holds one as JSON. Raises ValueError with the
    cause."""
    value = load_json(value) if isinstance(value, str) else value
    if not isinstance(value, list) or not all(isinstance(each, dict) for each in value):
        raise ValueError(f'{quoted(value)} is not a list of ads, like [{{"id": "red"}}]')
    ads = []
    for number, fields in enumerate(value, 1):
        try:
            ads.append(_ad(fields, read_bid))
        except ValueError as error:
            raise ValueError(
                f"{fields.place if isinstance(fields, AdRow) else f'ad {number}'}, {error}"
            ) from None
    return tuple(ads)


def ads_for_sizes(value: object) -> list[dict[str, str]]:
    """One ad for each size of a line item, as in `300x250, 728x90`."""
    return [
        {"id": size, "size": size} for size in dict.fromkeys(map(_size, read_labels(value) or ()))
    ]


def add_ads(draft: FileDraft, rows: list[Row], place: str) -> None:
    """Give the draft's campaigns the ads in a table that has a column for their ids."""
    by_campaign: dict[str, list[AdRow]] = defaultdict(list)
    for campaign, ad in _rows_of(rows, place):
        by_campaign[campaign].append(ad)
    for entry in draft.entries:
        if ads := by_campaign.pop(_text(entry.values.get("id", "")), None):
            if "ads" in entry.values:
                draft.reject(entry, "ads", f"it also has ads in {place}: keep them in one place")
            entry.values["ads"] = ads
    for campaign, (ad, *_) in by_campaign.items():
        raise InputError(f"{ad.place}: there is no campaign {quoted(campaign)} in {draft.file}")


def _rows_of(rows: list[Row], place: str) -> Iterator[tuple[str, AdRow]]:
    filled = [(number, row) for number, row in enumerate(rows, 1) if any(c != "" for c in row)]
    # Titles may stand above the header, which is the row that names the most fields.
    known = [
        sum(squashed(str(c)) in (*_KNOWN, *_OWNERS) for c in row)
        for _, row in filled[:HEADER_WITHIN]
    ]
    filled = filled[known.index(max(known)) :] if known else []
    headers = [str(each) for each in filled[0][1]] if filled else []
    owner = next((each for each in headers if squashed(each) in _OWNERS), None)
    if owner is None or len(set(named := [*filter(None, headers)])) < len(named):
        raise InputError(
            f"{place} must start with a header that names each column once, as in campaign,id,size"
        )
    for number, row in filled[1:]:
        ad = AdRow(
            (header, cell) for header, cell in zip_longest(headers, row, fillvalue="") if cell != ""
        )
        ad.place = f"{place}, row {number}"
        yield _text(ad.pop(owner, "")), ad


def _text(cell: object) -> str:
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def _ad(written: dict[str, Any], read_bid: Callable[[object], int]) -> Ad:
    readers: dict[str, Callable[[Any], object]] = {
        **dict.fromkeys(("id", "product", "creative_id"), name_in),
        **dict.fromkeys(("status", "media"), word_for),
        "weight": _weight,
        "bid": read_bid,
        "size": _size,
        "duration": _seconds,
        "mimes": read_labels,
        "attributes": lambda value: tuple(map(int, read_labels(value) or ())),
        "secure": lambda value: value if (truth := truth_of(value)) is None else truth,
        "creative": lambda value: read_creative(value, is_cell=isinstance(written, AdRow)),
        "landing_url": read_url,
    }
    fields: dict[str, Any] = {}
    for header, value in written.items():
        name = _KNOWN.get(squashed(header))
        if (
            is_set_aside(header)
            or squashed(header) in _LABELS
            or is_blank(value, "id" if name == "product" else name or "id")
        ):
            continue
        if name is None or AD_FIELDS[name] in fields:
            cause = "it is given twice" if name else f"an ad has only {listed(AD_FIELDS, most=20)}"
            raise ValueError(f"{quoted(header)}: {cause}")
        try:
            if isinstance(value, Unreadable):
                raise ValueError(value.cause)
            fields[AD_FIELDS[name]] = readers[name](value)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    try:
        return Ad(**{"id": fields.get("product")} | fields if "product" in fields else fields)
    except ValidationError as invalid:
        fault = invalid.errors()[0]
        raise ValueError(
            f"{fault['loc'][0]}: {fault['msg'].removeprefix('Value error, ')}"
        ) from None


def _size(value: object) -> str:
    if not (size := _SIZE.fullmatch(str(value).strip())):
        raise ValueError(f"{quoted(value)} is not one size, like 300x250")
    return f"{size[1]}x{size[2]}"


def _weight(value: object) -> float:
    """Read a weight by the rules for a budget, so that 1,000 is never taken for 1."""
    return float(Numbers().budget(value.removesuffix("%") if isinstance(value, str) else value))


def _seconds(value: object) -> float:
    """Read a duration written as 15, `15s` or `0:15`."""
    if clock := _CLOCK.fullmatch(text := str(value).strip()):
        return 3600.0 * int(clock[1] or 0) + 60 * int(clock[2]) + int(clock[3])
    return float(Numbers().unit_price(text.removesuffix("s").strip()))


def read_labels(value: object) -> tuple[str, ...] | None:
    """Read labels from `cars; travel`, a list, or a cell that holds a JSON list."""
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
    """Convert the exact decimals and the dates that a file's reader makes to JSON's own types."""
    if depth < 0:
        raise ValueError(f"the creative is nested more than {_DEEPEST} deep")
    if isinstance(value, dict):
        return {name: _as_json(each, depth - 1) for name, each in value.items()}
    if isinstance(value, list):
        return [_as_json(each, depth - 1) for each in value]
    if isinstance(value, Decimal):
        return float(value)
    return value if value is None or isinstance(value, int | float) else str(value)
