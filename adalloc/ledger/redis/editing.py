"""Turn an edit into what edit.lua writes: records, accounts, credits and changes."""

import secrets
import time
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import msgspec

from adalloc.errors import InputError
from adalloc.ledger.redis.connection import STATE_FORMAT, Store
from adalloc.ledger.redis.records import Head, Stored, advertiser_text, campaign_fields, with_fields
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.counters import MONEY, UNITS
from adalloc.model.document import Document, Edit
from adalloc.model.history import Change, changes_made
from adalloc.model.ledger import dated_table_named, spans_over
from adalloc.model.money import MAX_LIMIT, exact_amount

CHANGES_KEPT, HISTORY_BYTES = 10_000, 32_000_000
_COUNTER_BYTES = 8


class Entry(msgspec.Struct):
    id: str
    json: str
    account: str
    is_listed: bool  # in the history
    is_unsent: bool


class PendingSwitch(msgspec.Struct):
    name: str  # its field among the records
    opening: str  # the JSON of a `Switch`, up to the total
    offset: int  # of that total in the ledger
    change: int  # its place among the changes, from 1


class Writes(msgspec.Struct, kw_only=True):
    read: str  # the digest of the head that must still be there
    head: str
    version: int
    records: dict[str, str]
    accounts: list[str]  # the new ones
    credits: dict[str, str] = {}
    switches: list[PendingSwitch] = []
    changes: list[Entry] = []
    spans: str = ""  # what spans.lua takes
    may_pass_maxmemory: bool = False
    starts_afresh: bool = False
    format: int = STATE_FORMAT
    most_touched: int = 6000  # fields, of which a campaign has three
    edits_kept: int = 100
    changes_kept: int = CHANGES_KEPT
    bytes_kept: int = HISTORY_BYTES


def write_edit(
    store: Store, stored: Stored, edit: Edit, by: str
) -> tuple[Stored, list[Change]] | None:
    """What is stored afterwards, and the changes; or None if another edit got in first.

    One that adds no account is made even in a full Redis, so that a campaign can always be paused.
    """
    before = stored.document
    after = before.edited(edit)
    changes = stamped(changes_made(edit, before, after), stored.last_change, by, edit.undoes)
    is_first_load = not before.version and (edit.order is not None or bool(after.by_id))
    if not (changes or is_first_load):
        return stored, []
    spans = _new_spans(_touched(changes, before, after), before)

    added = [each.account for each in changes if each.kind != "order" and not each.before]
    new_accounts = _unknown(sorted(added, key=lambda name: name.startswith("adv")), before)
    accounts = before.accounts + new_accounts if new_accounts else before.accounts
    version = before.version + 1 if before.version or is_first_load else 0
    writes = Writes(
        read=stored.digest,
        head=new_head(version, accounts, changes[-1].id if changes else stored.last_change),
        version=version,
        records=_changed_fields(changes, after),
        accounts=new_accounts,
        switches=_switches(changes, after, accounts),
        changes=list(map(entry_for, changes)),
        spans=spans_to_sum(store, spans).decode(),
        may_pass_maxmemory=not new_accounts,
    )
    if credit := edit.credit:
        credited = before.funds_of(credit.advertiser).credited_micros + credit.amount_micros
        if credited > MAX_LIMIT:
            raise InputError(f"an advertiser's credits may add up to {exact_amount(MAX_LIMIT)}")
        writes.records[f"credited:{credit.advertiser}"] = str(credited)
        writes.credits[credit_field(credit.advertiser, credit.reference)] = str(
            credit.amount_micros
        )
    if (switches := run_edit(store, writes)) is None:
        return None
    document = replace(with_fields(before, writes.records | switches), accounts=accounts)
    listed = [each for each in changes if each.is_listed]
    return Stored(replace(document, version=version), writes.head.encode()), listed


def run_edit(store: Store, writes: Writes) -> dict[str, bytes] | None:
    """The fields of switches that the script wrote; None if it changed nothing."""
    reply = store.run("edit", msgspec.msgpack.encode(writes))
    return None if reply is None else {name.decode(): value for name, value in reply}


def stamped(
    changes: Iterable[Change], last_id: int, by: str, undoes: int | None = None
) -> list[Change]:
    now_micros = time.time_ns() // 1000
    return [
        msgspec.structs.replace(each, id=number, ts=now_micros // 1000, by=by, undoes=undoes)
        for number, each in enumerate(changes, max(last_id + 1, now_micros))
    ]


def new_head(version: int, accounts: Sequence[str], last_change: int) -> str:
    head = Head(2, version, len(accounts), last_change, stamp=secrets.token_hex(8))
    return msgspec.json.encode(head).decode()


def entry_for(change: Change, is_unsent: bool = True) -> Entry:
    text = msgspec.json.encode(change).decode()
    return Entry(str(change.id), text, change.account, change.is_listed, is_unsent)


def credit_field(advertiser: str, reference: str) -> str:
    return msgspec.json.encode([advertiser, reference]).decode()


def _unknown(accounts: list[str], document: Document) -> list[str]:
    known = set(document.accounts) if accounts else ()
    return [each for each in dict.fromkeys(accounts) if each not in known]


def _touched(changes: list[Change], before: Document, after: Document) -> list[Campaign]:
    """The campaigns that changed, and all those of an advertiser that changed or gained one."""
    advertisers = {each.record for each in changes if each.kind == "advertiser"}
    touched = {}
    for name in (each.record for each in changes if each.kind == "campaign" and each.after):
        was, touched[name] = before.by_id.get(name), (new := after.by_id[name])
        stays = was and (was.advertiser, was.timezone) == (new.advertiser, new.timezone)
        if new.advertiser is not None and not stays:
            advertisers.add(new.advertiser)
    touched |= {each.id: each for each in after.campaigns_of(advertisers)}
    return list(touched.values())


def _new_spans(touched: list[Campaign], before: Document) -> set[str]:
    """The weeks or months that no limit was for until now. It raises InputError if the campaigns
    do not go together, and looks at all the others only if it has to."""
    if spans := {*Catalog(touched).spans}:
        were = [was for each in touched if (was := before.by_id.get(each.id))]
        spans -= {*Catalog(were).spans}
    return spans and spans - {*before.catalog().spans}


def _changed_fields(changes: list[Change], after: Document) -> dict[str, str]:
    fields: dict[str, str] = {}
    for change in changes:
        name = change.record
        if change.kind == "order":
            fields |= {f"place:{each}": str(place) for each, place in (change.after or {}).items()}
        elif change.kind == "advertiser":
            fields[f"advertiser:{name}"] = advertiser_text(after.advertisers.get(name))
        elif change.kind == "product":
            fields[f"product:{name}"] = "paused" * (name in after.paused_products)
        elif change.kind == "campaign":
            fields |= campaign_fields(name, after.by_id.get(name))
            if change.after is None:
                fields[f"place:{name}"] = ""
    return fields


def _switches(changes: list[Change], after: Document, accounts: list[str]) -> list[PendingSwitch]:
    return [
        PendingSwitch(
            name=f"switches:{record.id}",
            opening=f"[{change.id},{'true' if record.is_prepaid else 'false'},",
            offset=(accounts.index(change.account) * UNITS + MONEY) * _COUNTER_BYTES,
            change=place,
        )
        for place, change in enumerate(changes, 1)
        if change.kind == "advertiser"
        and (record := after.advertisers.get(change.record))
        and record.is_prepaid != after.funds_of(record.id).is_prepaid
    ]


def spans_to_sum(store: Store, spans: Collection[str]) -> bytes:
    """For spans.lua: the tables of these spans that each dated table is summed into.

    Commits keep a span's tables only while some limit is for that span. So the edit that brings the
    first such limit also sums them from the dates' tables, and what was spent before it counts.
    """
    if not spans:
        return b""
    with store.redis() as client:
        names = [each.decode() for each in client.zrange(store.key("sheets"), 0, -1)]
    wanted = {name: dict[str, int]() for name in names}
    for name in filter(None, map(dated_table_named, names)):
        wanted[name] = {str(each): each.day.toordinal() for each in spans_over(name, spans)}
    return msgspec.json.encode(wanted)
