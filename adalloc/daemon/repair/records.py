"""Restore campaigns, advertisers, credits and the history from the changes topic.

Redis may have lost some changes, and taken others since. So both are joined: each record is as its
newest change left it, and every credit counts once, whichever of the two has it.
"""

import logging
from collections import Counter, defaultdict
from dataclasses import replace

import msgspec

from adalloc.broker.base import Broker, DeniedError
from adalloc.broker.changes import read_published
from adalloc.errors import AdallocError, InputError
from adalloc.ledger.redis.campaigns import read_stored
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.credits import read_credits
from adalloc.ledger.redis.editing import (
    CHANGES_KEPT,
    Writes,
    credit_field,
    entry_for,
    new_head,
    run_edit,
    spans_to_sum,
)
from adalloc.ledger.redis.history import changes_from, read_history, read_unsent
from adalloc.ledger.redis.records import all_fields
from adalloc.model.accounts import advertiser_account, campaign_account
from adalloc.model.advertiser import PREPAID, AdvertiserRecord
from adalloc.model.catalog import Catalog
from adalloc.model.document import Document, Edit, updated
from adalloc.model.history import Change, advertiser_from, campaign_from
from adalloc.model.prepaid import Credit, Funds, Switch

log = logging.getLogger(__name__)

_RECORD_OF = {
    "campaign": "campaign",
    "creatives": "campaign",
    "advertiser": "advertiser",
}  # by field


def restore_records(broker: Broker, store: Store) -> int:
    """Returns how many campaigns, advertisers and credits Redis lacked or had otherwise."""
    while True:
        # In this order, no change is missed: one leaves Redis's queue only once the topic has it.
        stored, credited = read_stored(store), read_credits(store)
        known = read_history(store, CHANGES_KEPT) + changes_from(read_unsent(store))
        by_id = {each.id: each for each in [*_published(broker), *known]}
        changes = [by_id[number] for number in sorted(by_id)]
        # The first amount given for a reference stands.
        stated = [*filter(None, (each.credit for each in changes)), *credited]
        credits = {credit_field(each.advertiser, each.reference): each for each in reversed(stated)}
        before = stored.document
        after = _joined(before, changes, _funds(before, changes, list(credits.values())))
        fields, old_fields = all_fields(after), all_fields(before)
        if fields == old_fields:
            return 0
        version = before.version + 1 if before.version or after.by_id else 0
        listed = [each for each in changes if each.is_listed][-CHANGES_KEPT:]
        writes = Writes(
            read=stored.digest,
            head=new_head(version, after.accounts, max([stored.last_change, *by_id])),
            version=version,
            records=fields,
            accounts=after.accounts,
            credits={field: str(each.amount_micros) for field, each in credits.items()},
            changes=[entry_for(each, is_unsent=False) for each in listed],
            spans=spans_to_sum(
                store, {*after.catalog().spans} - {*before.catalog().spans}
            ).decode(),
            starts_afresh=True,
        )
        if run_edit(store, writes) is not None:
            differing = (name.partition(":") for name, _ in fields.items() ^ old_fields.items())
            records = len({(_RECORD_OF[kind], n) for kind, _, n in differing if kind in _RECORD_OF})
            return records + len(credits) - len(credited)


def _published(broker: Broker) -> list[Change]:
    topic = broker.settings.changes_topic_name
    try:
        if any(each.first for each in broker.extents(topic).values()):
            log.warning("%s has lost its oldest changes: check the campaigns and balances", topic)
        return [msgspec.json.decode(each, type=Change) for each in read_published(broker)]
    except DeniedError as error:
        log.warning("campaigns and credits are not restored: %s", error)
        return []
    except msgspec.DecodeError as error:
        raise AdallocError(f"{topic} has a record that this adalloc cannot read: {error}") from None


def _funds(document: Document, changes: list[Change], credits: list[Credit]) -> dict[str, Funds]:
    credited: Counter[str] = Counter()
    for credit in credits:
        credited[credit.advertiser] += credit.amount_micros
    switches = defaultdict(set, {name: {*each.switches} for name, each in document.funds.items()})
    for each in changes:
        if each.switches_to is not None and isinstance(each.billed_micros, int):
            switch = Switch(each.id, is_on=each.switches_to, billed_micros=each.billed_micros)
            switches[each.record].add(switch)
    return {
        name: Funds(credited_micros=credited[name], switches=tuple(sorted(switches[name])))
        for name in {*credited, *switches}
    }


def _joined(document: Document, changes: list[Change], funds: dict[str, Funds]) -> Document:
    newest = {(each.kind, each.record): each.after for each in changes}
    campaigns = {n: campaign_from(to) for (kind, n), to in newest.items() if kind == "campaign"}
    records = {n: advertiser_from(to) for (kind, n), to in newest.items() if kind == "advertiser"}
    orders = (each.after or {} for each in changes if each.kind == "order")
    places = {name: place for order in orders for name, place in order.items()}
    products = {n: to["status"] for (kind, n), to in newest.items() if kind == "product" and to}
    document = replace(document, funds=funds).with_products(products)
    joined = _with_advertisers_settled(document.with_records(campaigns, records, places))
    try:
        Catalog(joined.campaigns)
    except InputError as error:
        log.warning("only credits are restored, as the campaigns do not go together: %s", error)
        joined = _with_advertisers_settled(document)
    named = [*map(campaign_account, joined.by_id), *map(advertiser_account, joined.advertisers)]
    named += map(advertiser_account, funds)
    return replace(joined, accounts=list(dict.fromkeys([*document.accounts, *named])))


def _with_advertisers_settled(document: Document) -> Document:
    """Each one that a campaign names has a record, and is prepaid if its funds say so."""
    named = {each.advertiser for each in document.campaigns if each.advertiser is not None}
    records = {name: AdvertiserRecord(name) for name in named} | dict(document.advertisers)
    unstated = {n: replace(r, terms=updated(r.terms, {PREPAID: None})) for n, r in records.items()}
    return document.edited(Edit(advertisers=unstated))
