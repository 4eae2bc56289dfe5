"""Who may see and change what. The HTTP API and the console both go by this, and by nothing else.

An admin may do everything, and a viewer may read everything. An advertiser reads its own records,
and changes only the fields that are listed here, so a new field is closed to it until it is listed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

from adalloc.errors import ForbiddenError
from adalloc.model.campaign import Campaign, Targeting
from adalloc.model.counters import BUDGET_NAMES
from adalloc.model.document import Document, Edit
from adalloc.model.edits import differences
from adalloc.model.history import Change
from adalloc.text import quoted

Role = Literal["admin", "viewer", "advertiser"]

KEYWORD = "keyword"  # the one attribute of its targeting that an advertiser chooses

# By their names in a campaign file.
_OPEN_FIELDS = frozenset(
    {
        "status",
        *("ads", "rotation", "creative", "creative_id", "landing_url"),
        *("products", "keyword_match"),
        *BUDGET_NAMES,
    }
)
# On any other campaign than one that bids, these are the price that was agreed.
_BID_FIELDS = frozenset({"cpm", "cpc", "keyword_bids", "product_bids", "target_roas"})


@dataclass(frozen=True)
class User:
    name: str  # the author of its changes in the history
    role: Role
    advertiser: str | None = None  # whose records it has, in that role

    @property
    def is_admin(self) -> bool:
        return self.role == "admin"

    @property
    def sees_all(self) -> bool:
        return self.role != "advertiser"

    @property
    def edits(self) -> bool:
        return self.role != "viewer"

    def sees(self, advertiser: str | None) -> bool:
        """Whether it sees this advertiser and its campaigns."""
        return self.sees_all or (advertiser is not None and advertiser == self.advertiser)

    def sees_change(self, change: Change) -> bool:
        """A campaign's move from one advertiser to another names both, so neither sees it."""
        if change.kind == "product":
            return self.sees_all
        if change.kind != "campaign":
            return self.sees(change.record if change.kind in ("advertiser", "credit") else None)
        sides = filter(None, (change.before, change.after))
        return all(self.sees(each.get("advertiser")) for each in sides)

    def view_of(self, document: Document) -> Document:
        """The document without the records that it may not see."""
        if self.sees_all:
            return document
        return replace(
            document,
            by_id={each.id: each for each in document.campaigns if self.sees(each.advertiser)},
            advertisers={n: each for n, each in document.advertisers.items() if self.sees(n)},
            funds={n: each for n, each in document.funds.items() if self.sees(n)},
            paused_products=frozenset(),
        )

    def may_set(self, campaign: Campaign, field: str) -> bool:
        """The field is named as in a campaign file."""
        if self.role != "advertiser":
            return self.is_admin
        return field in _OPEN_FIELDS or (field in _BID_FIELDS and _bids(campaign))

    def require_editor(self) -> None:
        if not self.edits:
            raise ForbiddenError("a viewer may read, but not change anything")

    def require_admin(self, action: str) -> None:
        if not self.is_admin:
            raise ForbiddenError(f"only an admin may {action}")

    def require_allowed(self, document: Document, edit: Edit) -> None:
        """Raise ForbiddenError unless it may make this edit of the whole document.

        It judges what would be stored, so it is the same for a form, a file, a route and an undo.
        """
        if self.is_admin:
            return
        self.require_editor()
        if edit.credit:
            self.require_admin("credit or refund a balance")
        if edit.products:
            self.require_admin("pause or resume a product for every seller")
        if edit.order is not None:
            self.require_admin("replace all campaigns")
        if replace(edit, campaigns={}, advertisers={}, undoes=None) != Edit():
            self.require_admin("change what holds for every advertiser")
        after = document.edited(edit)
        for name in edit.campaigns:
            was, new = document.by_id.get(name), after.by_id.get(name)
            # One answer for another's campaign and for none, so that it tells nothing.
            if was is None or new is None or not self.sees(was.advertiser):
                raise ForbiddenError(f"campaign {quoted(name)}: only an admin may add or remove it")
            if closed := list(dict.fromkeys(self._closed_changes(was, new))):
                cause = f"only an admin may change {', '.join(closed)}"
                raise ForbiddenError(f"campaign {quoted(name)}: {cause}")
        # This comes last, or a move would tell whether the other advertiser exists.
        if any(document.advertisers.get(n) != after.advertisers.get(n) for n in edit.advertisers):
            self.require_admin("change an advertiser, its shared limits or its prepayment")

    def _closed_changes(self, was: Campaign, new: Campaign) -> Iterator[str]:
        for each in differences(was, new):
            field = str(each.field).removesuffix("_micros")
            if field == "targeting":
                if without_keywords(was.targeting) != without_keywords(new.targeting):
                    yield "targeting other than keywords"
            elif not self.may_set(was, field):
                yield field
        # An open field can imply these, as a price for a click implies billing on the click.
        if new.billed_on != was.billed_on:
            yield "billing"
        if _bids(new) != _bids(was):
            yield "pricing"
        if not _bids(was) and _reprices_an_ad(was, new):
            yield "the price of an ad"


def without_keywords(targeting: Targeting) -> Targeting:
    sides = {"include": targeting.include, "exclude": targeting.exclude}
    rest = {side: {n: v for n, v in each.items() if n != KEYWORD} for side, each in sides.items()}
    return targeting.model_copy(update=rest)


def _reprices_an_ad(was: Campaign, new: Campaign) -> bool:
    """An ad may have a price of its own. So a new one must have none, and must not stand in for a
    product that has one."""
    agreed = _ad_prices(was)
    priced = {product for _, product, price in agreed if price is not None} - {None}
    priced_ads = {name for name, _, price in agreed if price is not None}
    return any(
        price is not None or product in priced or name in priced_ads
        for name, product, price in _ad_prices(new) - agreed
    )


def _ad_prices(campaign: Campaign) -> set[tuple[str, str | None, int | None]]:
    """Each ad's id, product and own price."""
    short = {(p, p, campaign.product_bids_micros.get(p)) for p in campaign.short_products}
    return short | {(ad.id, ad.product, ad.bid_micros) for ad in campaign.ads}


def _bids(campaign: Campaign) -> bool:
    """Whether its prices are bids of its own choosing."""
    return campaign.pricing == "auction" or campaign.target_roas is not None
