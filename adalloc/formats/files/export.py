"""Write campaigns so that reading the file gives the same campaigns."""

import csv
import json
import re
from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from typing import Any, Literal, TextIO

import msgspec

from adalloc.errors import InputError
from adalloc.formats.files.ads import creative_cell, labels_cell
from adalloc.formats.files.cells import spreadsheet_safe
from adalloc.formats.files.clauses import quote
from adalloc.formats.files.columns import ADVERTISER_FIELDS, FIELDS
from adalloc.formats.files.documents import VERSION
from adalloc.formats.files.targeting import targeting_table, targeting_text
from adalloc.model.advertiser import AdvertiserRecord
from adalloc.model.campaign import Ad, Campaign, Targeting
from adalloc.model.money import exact_amount

CampaignFormat = Literal["csv", "json", "toml"]

_Fields = dict[str, Any]
_encode = msgspec.json.Encoder(enc_hook=targeting_table, decimal_format="number").encode


def write_campaigns(campaigns: Sequence[Campaign], file: TextIO, format: CampaignFormat) -> None:
    """Open a file for this as UTF-8, with `newline=""`."""
    write = {"csv": _write_csv, "json": _write_json, "toml": _write_toml}[format]
    write([_fields(campaign) for campaign in campaigns], file)


def campaign_json(campaign: Campaign, **more: object) -> bytes:
    """Encode a campaign as a JSON file would hold it, with any further fields."""
    return _encode(_fields(campaign) | more)


def campaign_cells(campaign: Campaign) -> dict[str, str]:
    """The fields that are set, as a CSV file has them but with no guard against formulas."""
    return {name: _text(name, value) for name, value in _fields(campaign).items()}


def ad_cells(ad: Ad) -> dict[str, str]:
    """The fields that are set, as a table of ads has them."""
    fields = _ad_fields(ad) | ({"attributes": (*map(str, ad.attributes),)} if ad.attributes else {})
    return {name: _text(name, value) for name, value in fields.items()}


def advertiser_json(record: AdvertiserRecord, **more: object) -> bytes:
    """Encode an advertiser with its fields as a campaign has them, but without `advertiser_` in
    front."""
    written, terms = _fields(record.as_campaign()), {}
    for name, field in ADVERTISER_FIELDS.items():
        if (value := written.get(field)) is not None:
            terms[name] = value
    return _encode(terms | {"prepaid": record.is_prepaid} | more)


def _fields(campaign: Campaign) -> _Fields:
    # A stated "active" resumes a campaign when it is loaded, and a blank does not. Pacing is
    # always stated, so that no row can be taken for a comment or for a row of totals.
    stated = {"pacing"} | campaign.model_fields_set & {"status"}
    fields = {}
    for name, attribute in FIELDS.items():
        value = getattr(campaign, attribute)
        if name in stated or value != Campaign.model_fields[attribute].default:
            fields[name] = _in_currency(value) if attribute.endswith("_micros") else value
    if campaign.share_of_voice is not None:
        fields["share_of_voice"] = f"{Decimal(repr(campaign.share_of_voice)):%}"
    if campaign.ads:
        fields["ads"] = list(map(_ad_fields, campaign.ads))
    if campaign.target_roas is not None:
        fields["target_roas"] = f"{Decimal(repr(campaign.target_roas)):%}"
    if campaign.ctr is not None:
        fields["ctr"] = f"{Decimal(repr(campaign.ctr)):%}"
    return fields


def _ad_fields(ad: Ad) -> _Fields:
    stated = ad.model_dump(exclude_defaults=True).items()
    return {
        n.removesuffix("_micros"): _in_currency(v) if n.endswith("_micros") else v
        for n, v in stated
    }


def _in_currency(micros: int | dict[str, int]) -> object:
    if isinstance(micros, dict):
        return {name: _in_currency(each) for name, each in micros.items()}
    return Decimal(exact_amount(micros))


def _write_csv(campaigns: list[_Fields], file: TextIO) -> None:
    used = {"id"}.union(*campaigns)
    writer = csv.DictWriter(file, [name for name in FIELDS if name in used])
    writer.writeheader()
    writer.writerows({name: _cell(name, each[name]) for name in each} for each in campaigns)


def _cell(name: str, value: object) -> str:
    text = _text(name, value)
    return text if type(value) in (int, Decimal) else spreadsheet_safe(text)


def _text(name: str, value: object) -> str:
    if name == "creative":
        value = creative_cell(value)
    elif name == "ads":
        value = _encode(value).decode()
    elif isinstance(value, bool):
        value = json.dumps(value)
    elif isinstance(value, tuple):
        value = labels_cell(value)
    elif isinstance(value, Targeting):
        value = targeting_text(value)
    elif isinstance(value, dict):
        value = "; ".join(f"{quote(keyword)}={price}" for keyword, price in value.items())
    elif isinstance(value, Decimal) and value.as_tuple().exponent == -3:
        return f"{value}0"  # 1.234 is a thousand times as much to a German spreadsheet
    return str(value)


def _write_json(campaigns: list[_Fields], file: TextIO) -> None:
    document = _encode({"version": VERSION, "campaigns": campaigns})
    file.write(msgspec.json.format(document).decode() + "\n")


def _write_toml(campaigns: list[_Fields], file: TextIO) -> None:
    file.write(f"version = {VERSION}\n" + ("" if campaigns else "campaigns = []\n"))
    for fields in campaigns:
        file.write("\n[[campaigns]]\n")
        file.writelines(f"{name} = {_toml(value)}\n" for name, value in fields.items())


def _toml(value: object) -> str:
    match value:
        case Targeting():
            return _toml(targeting_table(value))
        case dict():
            pairs = (f"{_toml_key(key)} = {_toml(each)}" for key, each in value.items())
            return f"{{ {', '.join(pairs)} }}"
        case list() | tuple():
            return f"[{', '.join(map(_toml, value))}]"
        case str():  # TOML's strings are JSON's, but for one more control character
            return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
        case date():
            return value.isoformat()
        case bool():
            return json.dumps(value)
        case None:
            raise InputError("a creative holds null, which TOML lacks: export as JSON or CSV")
    return str(value)


def _toml_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _toml(key)
