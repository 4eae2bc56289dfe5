"""The requests of version 2 of Topsort's open API, as events and as what became of their ads."""

from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from adalloc.formats.codecs.base import describe
from adalloc.formats.codecs.limits import safe_json
from adalloc.model.event import MAX_PRODUCTS, Amount, Event, Id
from adalloc.model.notice import MAX_ITEMS, Item, Purchase
from adalloc.model.terms import MAX_SLOTS, Terms

MAX_AUCTIONS, MAX_EVENTS = 5, 50


class RefusalError(ValueError):
    """`code` is one of the specification's."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


class _AuctionPart(Struct, rename="camel", forbid_unknown_fields=True):
    """A field that is not known might narrow an auction, so it is refused and not ignored."""


class Products(_AuctionPart):
    ids: Annotated[list[Id], Meta(max_length=MAX_PRODUCTS)]
    quality_scores: list[Annotated[float, Meta(gt=0, le=1)]] | None = None


class Category(_AuctionPart):
    id: Id | None = None
    ids: list[Id] | None = None
    disjunctions: list[list[Id]] | None = None


class Geography(_AuctionPart):
    location: str | None = None


class TopsortAuction(_AuctionPart):
    type: Literal["listings", "banners"]
    slots: int | None = None
    products: Products | None = None
    category: Category | None = None
    search_query: str | None = None
    geo_targeting: Geography | None = None
    opaque_user_id: Annotated[str, Meta(max_length=256)] | None = None
    slot_id: str | None = None
    placement_id: int | str | None = None
    device: str | None = None
    device_type: str | None = None
    page: Any = None


class Auctions(_AuctionPart):
    auctions: list[TopsortAuction] = []


class Interaction(Struct, rename="camel"):
    """An impression or a click. It is organic unless it has a `resolved_bid_id`."""

    id: str
    occurred_at: str
    opaque_user_id: str
    resolved_bid_id: str | None = None
    additional_attribution: Any = None


class OrderItem(Struct, rename="camel"):
    product_id: Id
    unit_price: Amount
    quantity: Annotated[int, Meta(le=1_000_000)] = 1
    vendor_id: Id | None = None


class ShopOrder(Struct, rename="camel"):
    id: Id
    occurred_at: str
    opaque_user_id: str
    items: Annotated[list[OrderItem], Meta(max_length=MAX_ITEMS)]

    def as_purchase(self, place: str) -> Purchase:
        if not self.items:
            raise RefusalError("no_purchase_items", f"{place} has no items")
        if any(each.quantity < 1 for each in self.items):
            raise RefusalError(
                "purchase_item_quantity_less_or_equal_than_zero", f"{place} has a quantity below 1"
            )
        return Purchase(
            self.id, [Item(i.product_id, i.unit_price, i.quantity, i.vendor_id) for i in self.items]
        )


class ShopEvents(_AuctionPart):
    impressions: Annotated[list[Interaction], Meta(max_length=MAX_EVENTS)] = []
    clicks: Annotated[list[Interaction], Meta(max_length=MAX_EVENTS)] = []
    purchases: Annotated[list[ShopOrder], Meta(max_length=MAX_EVENTS)] = []
    pageviews: Annotated[list[Any], Meta(max_length=MAX_EVENTS)] = []


def read_auctions(body: bytes) -> list[TopsortAuction]:
    """This and the next raise RefusalError."""
    auctions: list[TopsortAuction] = _decoded(body, Auctions).auctions
    if not auctions:
        raise RefusalError("missing_auctions", "there are no auctions")
    if len(auctions) > MAX_AUCTIONS:
        raise RefusalError("too_many_auctions", f"a request may have {MAX_AUCTIONS} auctions")
    return auctions


def read_events(body: bytes) -> ShopEvents:
    events: ShopEvents = _decoded(body, ShopEvents)
    if not any(msgspec.structs.astuple(events)):
        raise RefusalError("empty_request", "there are no events")
    if any(each.additional_attribution for each in (*events.impressions, *events.clicks)):
        raise RefusalError("bad_request", "additionalAttribution is not supported")
    return events


def event_for(auction: TopsortAuction, name: str, place: str, is_from_crawler: bool) -> Event:
    """With its slots still in one, and no time. `place` names the auction in a refusal."""
    is_listing, products = auction.type == "listings", auction.products
    if auction.slots is None or auction.slots < 1:
        code = "missing_slots" if auction.slots is None else "too_few_slots"
        raise RefusalError(code, f"{place} needs slots, at least 1")
    if not (is_listing or auction.slot_id):
        raise RefusalError("missing_slot_id", f"{place} is for banners, and needs a slotId")
    if products and not products.ids:
        raise RefusalError("no_products", f"{place} has no product ids")
    if is_listing and not (products or auction.category or auction.search_query):
        raise RefusalError(
            "missing_context", f"{place} needs products, a category or a searchQuery"
        )
    scores = products and products.quality_scores
    if products and scores is not None and len(scores or ()) != len(products.ids):
        raise RefusalError("bad_request", f"{place} needs one of qualityScores for each product")
    attrs = {
        "keyword": auction.search_query,
        "category": _categories(auction.category, place),
        "location": auction.geo_targeting.location if auction.geo_targeting else None,
        "placement": auction.slot_id or auction.placement_id,
        "device": auction.device or auction.device_type or (None if is_listing else "desktop"),
    }
    return Event(
        id=name,
        attrs={key: value for key, value in attrs.items() if value not in (None, "", ())},
        user=auction.opaque_user_id or None,
        slots=min(auction.slots, MAX_SLOTS),
        terms=Terms(name, needs="product" if is_listing else "image", crawler=is_from_crawler),
        products=tuple(products.ids) if products else None,
        quality=dict(zip(products.ids, scores, strict=True)) if products and scores else None,
    )


def _categories(category: Category | None, place: str) -> tuple[str, ...]:
    """Those of which an ad must target one. With no catalogue, nothing more can be asked."""
    if category is None:
        return ()
    each_needed = [[each] for each in filter(None, (category.id, *(category.ids or ())))]
    each_needed += category.disjunctions or []
    if len(each_needed) != 1:
        field = "category.ids" if category.ids else "category.disjunctions"
        raise RefusalError("bad_request", f"{place}: {field} is supported only with one entry")
    return tuple(each_needed[0])


def _decoded(body: bytes, kind: type) -> Any:
    if not body.strip():
        raise RefusalError("empty_request", "the body is empty")
    try:
        return msgspec.json.decode(safe_json(body), type=kind)
    except (ValueError, msgspec.DecodeError, RecursionError) as error:
        raise RefusalError(
            "bad_request", describe(error).replace("unknown field", "unsupported field")
        ) from None
