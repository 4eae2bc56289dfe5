"""What an edit did to each record. The history and the changes topic hold these as JSON."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal

import msgspec

from adalloc.errors import ConflictError, InputError
from adalloc.model.accounts import advertiser_account, campaign_account
from adalloc.model.advertiser import PREPAID, SHARED_FIELDS, AdvertiserRecord, terms_of
from adalloc.model.campaign import Campaign
from adalloc.model.document import Document, Edit, updated
from adalloc.model.edits import Record, without_advertiser
from adalloc.model.prepaid import Credit
from adalloc.text import quoted

Kind = Literal["campaign", "advertiser", "product", "credit", "order"]
Json = dict[str, Any]

UPGRADE = "(upgrade)"  # the author of the records that an older release had stored


class Change(msgspec.Struct, kw_only=True):
    """`before` is None for a record that was added, and `after` for one that was removed.

    A credit has only `after`, with its reference and amount. So has a change of order, which gives
    the new places of some campaigns, and goes to the topic but not into the history.
    """

    v: Literal[1] = 1
    id: int = 0  # rises with the clock, so that ids stay in order if Redis loses the last one
    ts: int = 0  # in milliseconds
    by: str = ""
    kind: Kind
    record: str  # the id of the campaign, advertiser or product
    before: Json | None = None
    after: Json | None = None
    undoes: int | None = None
    # If it switches prepayment on or off: the advertiser's total, which edit.lua fills in.
    billed_micros: int | msgspec.UnsetType = msgspec.UNSET

    @property
    def is_listed(self) -> bool:
        """Whether it belongs in the history."""
        return self.kind != "order" and self.by != UPGRADE

    @property
    def account(self) -> str:
        if self.kind == "product":
            return f"product:{self.record}"
        return (campaign_account if self.kind == "campaign" else advertiser_account)(self.record)

    @property
    def credit(self) -> Credit | None:
        if self.kind != "credit" or not self.after:
            return None
        return Credit(
            self.record, self.after["reference"], amount_micros=self.after["amount_micros"]
        )

    @property
    def switches_to(self) -> bool | None:
        """Whether it makes its advertiser prepaid; None if that stays as it was."""
        if self.billed_micros is msgspec.UNSET or self.after is None:
            return None
        return bool(self.after.get("prepaid"))


def changes_made(edit: Edit, before: Document, after: Document) -> Iterator[Change]:
    """Without ids or authors. A campaign that changes only with its advertiser has none."""
    if after.places is not before.places and (
        moved := after.places.items() - before.places.items()
    ):
        yield Change(kind="order", record="", after=dict(sorted(moved)))
    for name in edit.advertisers:
        records = before.advertisers.get(name), after.advertisers.get(name)
        if records[0] != records[1]:
            old, new = map(_as_json, records)
            yield Change(kind="advertiser", record=name, before=old, after=new)
    for name in edit.campaigns:
        campaigns = before.by_id.get(name), after.by_id.get(name)
        if _own_fields(campaigns[0]) != _own_fields(campaigns[1]):
            old, new = map(_as_json, campaigns)
            yield Change(kind="campaign", record=name, before=old, after=new)
    for name, status in edit.products.items():
        if (was := before.status_of(name)) != status:
            yield Change(
                kind="product", record=name, before={"status": was}, after={"status": status}
            )
    if credit := edit.credit:
        stated = {"reference": credit.reference, "amount_micros": credit.amount_micros}
        yield Change(kind="credit", record=credit.advertiser, after=stated)


def campaign_from(fields: Json | None) -> Campaign | None:
    return None if fields is None else Campaign.model_validate_json(msgspec.json.encode(fields))


def advertiser_from(fields: Json | None) -> AdvertiserRecord | None:
    return None if fields is None else AdvertiserRecord.from_json(fields)


def record_from(kind: Kind, fields: Json | None) -> Record | None:
    return campaign_from(fields) if kind == "campaign" else advertiser_from(fields)


def account_named(campaign: str | None, advertiser: str | None) -> str | None:
    """The account whose history is asked for, if any."""
    if campaign is not None and advertiser is not None:
        raise InputError("name a campaign or an advertiser, not both")
    if campaign is not None:
        return campaign_account(campaign)
    return None if advertiser is None else advertiser_account(advertiser)


def undone(document: Document, change: Change) -> Edit:
    """The edit that puts the change's record back as it was before."""
    if change.kind == "campaign":
        edit = _campaign_put_back(document, change)
    elif change.kind == "advertiser":
        edit = _advertiser_put_back(document, change)
    elif change.kind == "product" and change.before:
        edit = Edit(products={change.record: change.before["status"]})
    else:
        raise ConflictError("a credit or refund is not undone: make another, with a new reference")
    if not any(changes_made(edit, document, document.edited(edit))):
        raise ConflictError(f"{change.kind} {quoted(change.record)} is as it was then already")
    return replace(edit, undoes=change.id)


def _campaign_put_back(document: Document, change: Change) -> Edit:
    """Of its advertiser's fields, only those that changed along with it are put back."""
    was, became = campaign_from(change.before), campaign_from(change.after)
    if was is None or (name := was.advertiser) is None:
        return Edit(campaigns={change.record: was})
    if (record := document.advertisers.get(name)) is None:
        record = AdvertiserRecord(name, terms=updated(terms_of(was), {PREPAID: None}))
    elif became and became.advertiser == name:
        old, new = terms_of(was), terms_of(became)
        back = {each: old.get(each) for each in SHARED_FIELDS if old.get(each) != new.get(each)}
        if PREPAID in back:
            back[PREPAID] = bool(back[PREPAID])
        record = replace(record, terms=updated(record.terms, back))
    return Edit(campaigns={change.record: was}, advertisers={name: record})


def _advertiser_put_back(document: Document, change: Change) -> Edit:
    """Prepayment is switched only by undoing the change that switched it."""
    if (was := advertiser_from(change.before)) is None:
        return without_advertiser(document, change.record)
    prepaid = None if change.switches_to is None else not change.switches_to
    record = replace(was, terms=updated(was.terms, {PREPAID: prepaid}))
    return Edit(advertisers={change.record: record})


def _as_json(record: Record | None) -> Json | None:
    if isinstance(record, Campaign):
        return record.model_dump(mode="json", exclude_none=True)
    return None if record is None else record.as_json()


def _own_fields(campaign: Campaign | None) -> Json:
    fields = vars(campaign) if campaign else {}
    return {name: value for name, value in fields.items() if name not in SHARED_FIELDS}
