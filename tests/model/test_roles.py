"""What an advertiser may change, field by field."""

from datetime import date

import pytest

from adalloc.errors import ForbiddenError
from adalloc.model.advertiser import AdvertiserRecord
from adalloc.model.campaign import Campaign, Targeting
from adalloc.model.document import Document, Edit
from adalloc.model.edits import merged, replaced
from adalloc.model.roles import User

KIM = User("kim", "advertiser", "acme")
FIXED = {"cpm_micros": 2_000_000, "total_impressions": 1000}


def edit(was, changes):
    fields = {"id": "a", "advertiser": "acme"} | was
    document = Document().edited(merged(Document(), [Campaign(**fields)]))
    KIM.require_allowed(document, merged(document, [Campaign(**fields | changes)]))


@pytest.mark.parametrize(
    "changes",
    [
        {"status": "paused"},
        {f"{each}_budget_micros": 5 for each in ("daily", "weekly", "monthly", "total")},
        {"creative": "<b>Sale</b>", "landing_url": "https://acme.example/"},
        {"targeting": Targeting(include={"keyword": ("boots",)}, exclude={"keyword": ("free",)})},
    ],
)
def test_it_may_set_status_budgets_ads_and_keywords(changes):
    edit(FIXED, changes)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"priority": 5}, "priority"),
        ({"cpm_micros": 1}, "cpm"),
        ({"keyword_bids_micros": {"boots": 1}}, "keyword_bids"),
        ({"penalty_cpm_micros": 9}, "penalty_cpm"),
        ({"ctr": 0.9}, "ctr"),
        ({"billing": "impression"}, "billing"),
        ({"total_impressions": 5000}, "total_impressions"),
        ({"end": date(2030, 1, 1)}, "end"),
        ({"targeting": Targeting(include={"country": ("DE",)})}, "targeting other than keywords"),
        ({"advertiser": "rival"}, "advertiser$"),
        ({"advertiser_daily_budget_micros": 9}, "an advertiser, its shared limits"),
        ({"advertiser_prepaid": True}, "an advertiser, its shared limits"),
    ],
)
def test_it_may_set_nothing_else(changes, named):
    with pytest.raises(ForbiddenError, match=f"only an admin may change {named}"):
        edit(FIXED, changes)


def test_it_may_not_add_remove_take_over_or_reorder():
    own, other = Campaign(id="a", advertiser="acme"), Campaign(id="b", advertiser="rival")
    document = Document().edited(merged(Document(), [own, other]))
    for refused in (
        Edit({"new": own.model_copy(update={"id": "new"})}),
        Edit({"b": own.model_copy(update={"id": "b"})}),
        Edit({"b": other.model_copy(update={"status": "paused"})}),
        Edit({"a": None}),
        Edit(advertisers={"acme": AdvertiserRecord("acme", name="New")}),
        replaced(document, [other, own]),
    ):
        with pytest.raises(ForbiddenError):
            KIM.require_allowed(document, refused)


PRICED = {"cpc_micros": 1, "ads": [{"id": "red", "product": "milk", "bid_micros": 9}]}
AUCTION = PRICED | {"pricing": "auction"}
TARGET = {"target_roas": 4, "products": ["milk"]}


@pytest.mark.parametrize(
    ("was", "changes"),
    [
        (PRICED, {"ads": [*PRICED["ads"], {"id": "blue"}], "products": ["tea"]}),
        (PRICED, {"ads": [PRICED["ads"][0] | {"status": "paused"}], "keyword_match": "phrase"}),
        (AUCTION, {"cpc_micros": 7, "ads": [], "product_bids_micros": {"a": 1}, "target_roas": 3}),
        (TARGET, {"target_roas": 8}),
    ],
)
def test_it_may_set_ads_and_products_and_the_bids_that_are_its_own(was, changes):
    edit(was, changes)


@pytest.mark.parametrize(
    ("was", "changes", "named"),
    [
        (PRICED, {"ads": [PRICED["ads"][0] | {"bid_micros": 2}]}, "the price of an ad"),
        (PRICED, {"ads": [{"id": "red"}]}, "the price of an ad"),
        (PRICED, {"ads": [], "products": ["milk"]}, "the price of an ad"),
        (PRICED, {"product_bids_micros": {"tea": 0}}, "product_bids"),
        (PRICED, {"pricing": "auction"}, "pricing"),
        (PRICED, {"target_roas": 900}, "target_roas"),
        (TARGET, {"target_roas": None, "cpc_micros": 1}, "pricing"),
        (AUCTION, {"cpc_micros": None, "cpm_micros": 1}, "billing"),
    ],
)
def test_it_reaches_no_fixed_price_or_other_billing_through_them(was, changes, named):
    with pytest.raises(ForbiddenError, match=f"only an admin may change {named}"):
        edit(was, changes)
