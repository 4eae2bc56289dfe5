"""A campaign's ads, as files write them: in a list, or as the rows of a table of their own."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import zip_longest
from typing import Any

from pydantic import ValidationError

from adalloc.errors import InputError
from adalloc.formats.files.cells import name_in
from adalloc.formats.files.clauses import load_json
from adalloc.formats.files.columns import is_set_aside
from adalloc.formats.files.creatives import read_creative, read_labels, read_url
from adalloc.formats.files.entries import Draft, Unreadable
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


class AdRow(dict[str, object]):
    """An ad from a table, whose cells are all text."""

    place = ""


def read_ads(value: object, read_bid: Callable[[object], int]) -> tuple[Ad, ...]:
    """From a list of tables, or a cell that holds one as JSON. Raises ValueError with the cause."""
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


def add_ads(draft: Draft, rows: list[Row], place: str) -> None:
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
    """As a budget is read, so that 1,000 is never taken for 1."""
    return float(Numbers().budget(value.removesuffix("%") if isinstance(value, str) else value))


def _seconds(value: object) -> float:
    """From 15, `15s` or `0:15`."""
    if clock := _CLOCK.fullmatch(text := str(value).strip()):
        return 3600.0 * int(clock[1] or 0) + 60 * int(clock[2]) + int(clock[3])
    return float(Numbers().unit_price(text.removesuffix("s").strip()))
