"""Read and write campaign files."""

import csv
import json
import tomllib
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any, Literal, TextIO

from adalloc.errors import InputError
from adalloc.model.campaign import Campaign
from adalloc.model.money import exact_amount, to_micros


def read_campaigns(path: Path) -> list[Campaign]:
    try:
        text = path.read_text("utf-8-sig")
        if path.suffix in (".json", ".toml"):
            rows = json.loads(text) if path.suffix == ".json" else tomllib.loads(text)
            rows = rows if isinstance(rows, list) else rows.get("campaigns") or rows["campaign"]
        else:
            rows = list(csv.DictReader(text.splitlines()))
        return [_campaign(row) for row in rows]
    except (OSError, ValueError, ArithmeticError) as error:
        raise InputError(f"{path}: {error}") from None


def _campaign(row: dict[str, Any]) -> Campaign:
    fields: dict[str, Any] = {}
    for name, value in row.items():
        if value in ("", None):
            continue
        if name in ("targeting", "keyword_bids") and isinstance(value, str):
            value = json.loads(value)
        if name == "keyword_bids":
            fields[f"{name}_micros"] = {k: to_micros(Decimal(str(v))) for k, v in value.items()}
        elif f"{name}_micros" in Campaign.model_fields:
            fields[f"{name}_micros"] = to_micros(Decimal(str(value)))
        else:
            fields[name] = value
    return Campaign(**fields)


def write_campaigns(
    campaigns: Sequence[Campaign], file: TextIO, format: Literal["csv", "json", "toml"]
) -> None:
    rows = [
        {
            name.removesuffix("_micros"): exact_amount(value)
            if name.endswith("_micros") and isinstance(value, int)
            else value
            for name, value in each.model_dump(mode="json", exclude_defaults=True).items()
        }
        for each in campaigns
    ]
    json.dump(rows, file, indent=2)
