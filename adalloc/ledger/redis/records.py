"""How campaigns, advertisers and their funds are stored: each apart, as a field of one hash.

Beside the hash stands a small head, which every edit replaces. It is under the key that held all
the campaigns in format 1, so a process of that format refuses it and never serves stale campaigns.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from hashlib import sha1
from typing import Literal, NamedTuple

import msgspec
from pydantic import ValidationError

from adalloc.errors import AdallocError
from adalloc.model.advertiser import SHARED_FIELDS, AdvertiserRecord
from adalloc.model.campaign import Campaign
from adalloc.model.document import Document
from adalloc.model.prepaid import NO_FUNDS, Switch

_SHARED = set(SHARED_FIELDS)
_switches = msgspec.json.Decoder(Switch).decode_lines


class Head(msgspec.Struct):
    format: Literal[2] = 2
    version: int = 0
    accounts: int = 0
    last_change: int = 0
    stamp: str = ""  # random, so that no two edits leave the same head


class Stored(NamedTuple):
    """A document, and the head that it was read under."""

    document: Document = Document()
    head: bytes = b""

    @property
    def digest(self) -> str:
        return sha1(self.head, usedforsecurity=False).hexdigest()

    @property
    def last_change(self) -> int:
        return head_from(self.head).last_change


def head_from(stored: bytes) -> Head:
    with readable("campaigns"):
        return msgspec.json.decode(stored, type=Head) if stored else Head()


def campaign_text(campaign: Campaign | None) -> str:
    """Empty for a record that is removed."""
    return campaign.model_dump_json(exclude_none=True, exclude=_SHARED) if campaign else ""


def advertiser_text(record: AdvertiserRecord | None) -> str:
    return msgspec.json.encode(record.as_json()).decode() if record else ""


def all_fields(document: Document) -> dict[str, str]:
    fields = {f"campaign:{name}": campaign_text(each) for name, each in document.by_id.items()}
    fields |= {f"place:{name}": str(document.places.get(name, 0)) for name in document.by_id}
    fields |= {f"advertiser:{n}": advertiser_text(each) for n, each in document.advertisers.items()}
    fields |= {f"product:{name}": "paused" for name in document.paused_products}
    for name, funds in document.funds.items():
        fields[f"credited:{name}"] = str(funds.credited_micros)
        fields[f"switches:{name}"] = msgspec.json.Encoder().encode_lines(funds.switches).decode()
    return fields


def with_fields(document: Document, fields: Mapping[str, bytes | str]) -> Document:
    """Only these are parsed. An empty one has been removed."""
    by_kind: dict[str, dict[str, bytes | str]] = defaultdict(dict)
    for field, value in fields.items():
        kind, _, name = field.partition(":")
        by_kind[kind][name] = value
    with readable("campaigns"):
        campaigns = {
            name: Campaign.model_validate_json(value) if value else None
            for name, value in by_kind["campaign"].items()
        }
        advertisers = {
            name: AdvertiserRecord.from_json(msgspec.json.decode(value)) if value else None
            for name, value in by_kind["advertiser"].items()
        }
        places = {name: int(value) if value else None for name, value in by_kind["place"].items()}
        funds = dict(document.funds)
        for name, value in by_kind["credited"].items():
            funds[name] = funds.get(name, NO_FUNDS)._replace(credited_micros=int(value or 0))
        for name, value in by_kind["switches"].items():
            funds[name] = funds.get(name, NO_FUNDS)._replace(switches=tuple(_switches(value)))
    document = document.with_products(
        {n: "paused" if v else "active" for n, v in by_kind["product"].items()}
    )
    return replace(document.with_records(campaigns, advertisers, places), funds=funds)


@contextmanager
def readable(what: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, msgspec.DecodeError) as error:
        cause = str(error)
        if isinstance(error, ValidationError):
            fault = error.errors()[0]
            cause = f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}"
        raise AdallocError(
            f"the {what} in Redis are damaged or need a newer adalloc: {cause}"
        ) from None
