"""Edits of campaigns and advertisers, and what they change. None touches what has been spent."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from adalloc.errors import ConflictError, InputError
from adalloc.model.advertiser import (
    PREPAID,
    SHARED_FIELDS,
    AdvertiserRecord,
    agreed_terms,
    name_in_record,
)
from adalloc.model.campaign import Campaign, Status
from adalloc.model.document import Document, Edit, updated
from adalloc.model.event import MAX_ID_LENGTH
from adalloc.text import quoted

Record = Campaign | AdvertiserRecord


class Difference(NamedTuple):
    record: str  # the id of a campaign or an advertiser
    field: str | None  # None when the whole record is added or removed
    before: Any
    after: Any
    keyword: str | None = None  # a table of bids changes one keyword at a time


def loaded_over(document: Document, incoming: Sequence[Campaign]) -> list[Campaign]:
    """The incoming campaigns. One that says nothing of its status stays paused if it was."""
    return [
        each.model_copy(update={"status": "paused"})
        if "status" not in each.model_fields_set
        and document.by_id.get(each.id, each).status == "paused"
        else each
        for each in incoming
    ]


def replaced(document: Document, campaigns: Sequence[Campaign]) -> Edit:
    """These campaigns and no others.

    A field of an advertiser that they all leave blank is removed, unless its record is standalone.
    """
    order = [each.id for each in campaigns]
    if len(set(order)) < len(order):
        raise InputError(f"campaign {Counter(order).most_common(1)[0][0]!r} is listed twice")
    advertisers = {}
    for name, group in _by_advertiser(campaigns).items():
        record = document.advertisers.get(name) or AdvertiserRecord(name)
        kept = record.terms if record.is_standalone else {}
        advertisers[name] = replace(record, terms={**kept, **agreed_terms(name, group)})
    removed = dict.fromkeys(document.by_id.keys() - set(order))
    return Edit({each.id: each for each in campaigns} | removed, advertisers, order)


def merged(
    document: Document, campaigns: Sequence[Campaign], cleared: Collection[str] = ()
) -> Edit:
    """Each takes the place of the campaign with its id, or else goes last.

    What they state of an advertiser changes its record. Of the fields that they leave blank, only
    those in `cleared` are removed from it.
    """
    advertisers = {}
    for name, group in _by_advertiser(campaigns).items():
        record = document.advertisers.get(name) or AdvertiserRecord(name)
        stated = agreed_terms(name, group)
        if any(record.terms.get(field, value) != value for field, value in stated.items()):
            _refuse_a_newcomers_terms(document, record, group)
        terms = updated(record.terms, dict.fromkeys(cleared) | stated)
        if terms != record.terms or name not in document.advertisers:
            advertisers[name] = replace(record, terms=terms)
    return Edit({each.id: each for each in campaigns}, advertisers)


def with_status(document: Document, ids: Sequence[str], status: Status) -> Edit:
    if unknown := {each for each in ids if each not in document.by_id}:
        names = ", ".join(map(repr, sorted(unknown)))
        raise InputError(f"there is no campaign {names}, so nothing was changed")
    return Edit({each: document.by_id[each].model_copy(update={"status": status}) for each in ids})


def with_product_status(products: Sequence[str], status: Status) -> Edit:
    """A product need not have an ad yet: the pause holds for those that come later."""
    for name in (each for each in products if not 0 < len(each) <= MAX_ID_LENGTH):
        raise InputError(
            f"{quoted(name)} is not a product's id, of 1 to {MAX_ID_LENGTH} characters"
        )
    return Edit(products=dict.fromkeys(products, status))


def with_advertiser(document: Document, record: AdvertiserRecord) -> Edit:
    record = document.with_prepaid_settled(record)
    if not any(differences(document.advertisers.get(record.id), record)):
        return Edit()
    return Edit(advertisers={record.id: replace(record, terms={PREPAID: False, **record.terms})})


def without_advertiser(document: Document, name: str) -> Edit:
    if members := document.campaigns_of({name}):
        cause = f"advertiser {quoted(name)} still has campaign {quoted(members[0].id)}"
        raise ConflictError(f"{cause}: remove its campaigns first")
    return Edit(advertisers={name: None})


def campaign_differences(before: Document, after: Document) -> Iterator[Difference]:
    """Without their advertisers' fields."""
    for name, campaign in after.by_id.items():
        if (was := before.by_id.get(name)) is not campaign:
            yield from differences(was, campaign)
    for name, was in before.by_id.items():
        if name not in after.by_id:
            yield from differences(was, None)


def advertiser_differences(before: Document, after: Document) -> Iterator[Difference]:
    """Of those that are in both."""
    for name, record in after.advertisers.items():
        if (was := before.advertisers.get(name, record)) is not record:
            yield from differences(was, record)


def differences(before: Record | None, after: Record | None) -> Iterator[Difference]:
    if before is None or after is None:
        if either := before or after:
            yield Difference(either.id, None, before, after)
        return
    old, new = _fields(before), _fields(after)
    for field, was in old.items():
        if field in ("keyword_bids_micros", "product_bids_micros"):
            for word in was | new[field]:
                if was.get(word) != new[field].get(word):
                    yield Difference(after.id, field, was.get(word), new[field].get(word), word)
        elif was != new[field]:
            yield Difference(after.id, field, was, new[field])


def _fields(record: Record) -> dict[str, Any]:
    if isinstance(record, Campaign):
        return {name: value for name, value in record if name not in SHARED_FIELDS}
    terms = {each: record.terms.get(each) for each in SHARED_FIELDS} | {PREPAID: record.is_prepaid}
    return {"name": record.name} | {name_in_record(each): value for each, value in terms.items()}


def _by_advertiser(campaigns: Sequence[Campaign]) -> dict[str, list[Campaign]]:
    groups = defaultdict(list)
    for campaign in campaigns:
        if campaign.advertiser is not None:
            groups[campaign.advertiser].append(campaign)
    return groups


def _refuse_a_newcomers_terms(
    document: Document, record: AdvertiserRecord, group: list[Campaign]
) -> None:
    """A campaign that joins an advertiser may not overrule what its other campaigns serve by."""
    members = document.campaigns_of({record.id})
    if members and {each.id for each in members}.isdisjoint(each.id for each in group):
        agreed_terms(record.id, [members[0], *group])
