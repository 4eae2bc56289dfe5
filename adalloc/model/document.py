"""The campaigns and advertisers of a deployment at one version, and an edit of them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count
from typing import TypeVar

from adalloc.model.accounts import advertiser_account, campaign_account
from adalloc.model.advertiser import PREPAID, AdvertiserRecord, with_terms
from adalloc.model.campaign import Campaign, Status
from adalloc.model.catalog import Catalog
from adalloc.model.prepaid import NO_FUNDS, Credit, Funds

T = TypeVar("T")


@dataclass(frozen=True)
class Edit:
    """Records by id. None removes one, and those that are not named stay as they are."""

    campaigns: Mapping[str, Campaign | None] = field(default_factory=dict)
    advertisers: Mapping[str, AdvertiserRecord | None] = field(default_factory=dict)
    order: Sequence[str] | None = None  # of all campaigns; by default, new ones go last
    products: Mapping[str, Status] = field(default_factory=dict)
    credit: Credit | None = None
    undoes: int | None = None  # the id of a change


@dataclass(frozen=True)
class Document:
    """Each campaign has its advertiser's fields filled in, as in a flat file."""

    by_id: Mapping[str, Campaign] = field(default_factory=dict)  # in the order of `places`
    places: Mapping[str, int] = field(default_factory=dict)
    advertisers: Mapping[str, AdvertiserRecord] = field(default_factory=dict)
    funds: Mapping[str, Funds] = field(default_factory=dict)
    paused_products: frozenset[str] = frozenset()
    # Every account there has ever been, in the order of the ledger's rows. None is ever removed,
    # which is why a campaign that is dropped and loaded again finds its spend as it left it.
    accounts: list[str] = field(default_factory=list)
    version: int = 0  # 0 until campaigns are first loaded

    @cached_property
    def campaigns(self) -> list[Campaign]:
        return list(self.by_id.values())

    @property
    def prepaid_limits(self) -> dict[str, int]:
        """By prepaid advertiser: the total, in micros, at which its credits run out."""
        return {name: each.limit_micros for name, each in self.funds.items() if each.is_prepaid}

    def catalog(self, earlier: Catalog | None = None) -> Catalog:
        """It is quicker if the catalog of an earlier version is given."""
        has_same_rows = earlier and self.accounts and list(earlier.rows) == self.accounts
        rows = earlier.rows if earlier and has_same_rows else dict(zip(self.accounts, count()))
        limits = self.prepaid_limits
        return Catalog(self.campaigns, rows, self.version, limits, self.paused_products, earlier)

    def own_accounts(self) -> set[str]:
        """Those of the records that it holds now."""
        return {*map(campaign_account, self.by_id), *map(advertiser_account, self.advertisers)}

    def funds_of(self, advertiser: str) -> Funds:
        return self.funds.get(advertiser, NO_FUNDS)

    def campaigns_of(self, advertisers: Collection[str]) -> list[Campaign]:
        if not advertisers:
            return []
        return [each for each in self.campaigns if each.advertiser in advertisers]

    def edited(self, edit: Edit) -> "Document":
        """An advertiser whose record does not say whether it is prepaid stays as it was."""
        advertisers = {
            name: record and self.with_prepaid_settled(record)
            for name, record in edit.advertisers.items()
        }
        edited = self.with_records(edit.campaigns, advertisers, self._new_places(edit))
        return edited.with_products(edit.products)

    def with_products(self, statuses: Mapping[str, Status]) -> "Document":
        if not statuses:
            return self
        paused = {name for name, status in statuses.items() if status == "paused"}
        return replace(self, paused_products=self.paused_products.difference(statuses) | paused)

    def status_of(self, product: str) -> Status:
        return "paused" if product in self.paused_products else "active"

    def with_records(
        self,
        campaigns: Mapping[str, Campaign | None],
        advertisers: Mapping[str, AdvertiserRecord | None],
        places: Mapping[str, int | None],
    ) -> "Document":
        """Every other campaign stays the same object, so that `is` tells that it is unchanged."""
        all_advertisers = updated(self.advertisers, advertisers)
        all_places = updated(self.places, places)
        touched = {each.id: each for each in self.campaigns_of(advertisers)} | dict(campaigns)
        filled = {
            name: each and with_terms(each, all_advertisers.get(each.advertiser or ""))
            for name, each in touched.items()
        }
        by_id = updated(self.by_id, filled)
        if places:
            order = sorted(by_id, key=lambda name: (all_places.get(name, 0), name))
            by_id = {name: by_id[name] for name in order}
        return replace(self, by_id=by_id, places=all_places, advertisers=all_advertisers)

    def with_prepaid_settled(self, record: AdvertiserRecord) -> AdvertiserRecord:
        is_prepaid = record.terms.get(PREPAID, self.funds_of(record.id).is_prepaid)
        return replace(record, terms=updated(record.terms, {PREPAID: is_prepaid or None}))

    def _new_places(self, edit: Edit) -> dict[str, int | None]:
        """As few as will put the campaigns in order."""
        places: dict[str, int | None] = {n: None for n, each in edit.campaigns.items() if not each}
        order, last = edit.order, 0
        if order is None:
            order = [n for n, each in edit.campaigns.items() if each and n not in self.by_id]
            last = max(self.places.values(), default=0) if order else 0
        for name in order:
            if self.places.get(name, 0) > last:
                last = self.places[name]
            else:
                places[name] = last = last + 1
        return places


def updated(held: Mapping[str, T], changes: Mapping[str, T | None]) -> Mapping[str, T]:
    """A copy with these changes, in which None removes an entry."""
    if not changes:
        return held
    copy = dict(held)
    for name, value in changes.items():
        if value is None:
            copy.pop(name, None)
        else:
            copy[name] = value
    return copy
