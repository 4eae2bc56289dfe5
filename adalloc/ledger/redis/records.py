"""How campaigns, advertisers and their funds are stored: each apart, as a field of one hash.

A campaign's creatives are in a second hash, and only their outlines are among the records. So the
processes that never show an ad, the worker and the trainer, do not load any markup.

Beside the hash stands a small head, which every edit replaces. It is under the key that held all
the campaigns in format 1, so a process of that format refuses it and never serves stale campaigns.
"""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from hashlib import sha1
from typing import Any, Literal, NamedTuple

import msgspec
from pydantic import ValidationError

from adalloc.errors import AdallocError
from adalloc.model.advertiser import SHARED_FIELDS, AdvertiserRecord
from adalloc.model.campaign import Campaign
from adalloc.model.creative import Outline, outline_of
from adalloc.model.document import Document
from adalloc.model.prepaid import NO_FUNDS, Switch

_STORED_APART: dict[str, Any] = dict.fromkeys([*SHARED_FIELDS, "creative"], True) | {
    "ads": {"__all__": {"creative"}}
}
_outlines = lru_cache(maxsize=4096)(msgspec.json.Decoder(list[Outline | None]).decode)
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


def campaign_fields(name: str, campaign: Campaign | None) -> dict[str, str]:
    """They are always written together. An empty one is removed."""
    record = outlines = creatives = ""
    if campaign:
        record = campaign.model_dump_json(exclude_none=True, exclude=_STORED_APART)
        own = [campaign.creative, *(each.creative for each in campaign.ads)]
        if any(each is not None for each in own):
            creatives = json.dumps(own, ensure_ascii=False, separators=(",", ":"))
            outlines = msgspec.json.encode(
                [None if e is None else outline_of(e) for e in own]
            ).decode()
    return {
        f"campaign:{name}": record,
        f"outlines:{name}": outlines,
        f"creatives:{name}": creatives,
    }


def advertiser_text(record: AdvertiserRecord | None) -> str:
    return msgspec.json.encode(record.as_json()).decode() if record else ""


def all_fields(document: Document) -> dict[str, str]:
    fields: dict[str, str] = {}
    for name, each in document.by_id.items():
        fields |= campaign_fields(name, each)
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
            name: _campaign_from(
                value, by_kind["outlines"].get(name), by_kind["creatives"].get(name)
            )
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


def _campaign_from(
    record: bytes | str, outlines: bytes | str | None, creatives: bytes | str | None
) -> Campaign | None:
    if not record:
        return None
    campaign = Campaign.model_validate_json(record)
    if not (outlines or creatives):
        return campaign
    own, *of_ads = json.loads(creatives) if creatives else _outlines(outlines or "")
    filled = {} if own is None else {"creative": own}
    if any(each is not None for each in of_ads):
        pairs = zip(campaign.ads, of_ads, strict=True)
        filled["ads"] = tuple(
            ad if each is None else ad.model_copy(update={"creative": each}) for ad, each in pairs
        )
    return campaign.model_copy(update=filled)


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
