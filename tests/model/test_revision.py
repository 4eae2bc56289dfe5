"""After any edits, what is laid out from the version before is the same as a fresh layout."""

import random
from datetime import date

import numpy as np
import pytest

from adalloc.engine import targeting
from adalloc.engine.candidates import Candidates
from adalloc.errors import InputError
from adalloc.model import ads, columns
from adalloc.model.accounts import advertiser_account, campaign_account
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from tests.support.events import event, log_of

TERMS = [
    {"status": "paused", "priority": 3},
    {"weekly_budget_micros": 5, "billing": "impression", "end": date(2030, 1, 1)},
    {"advertiser": "x", "advertiser_total_budget_micros": 9, "advertiser_prepaid": True},
    {"advertiser": "x"},
    {"advertiser": "y", "advertiser_frequency_cap": "2 per 3 hours"},
    {"exclusion": ("cars",), "frequency_cap": 1},
    {"timezone": "America/Lima"},
    {"cpm_micros": None},
    {"targeting": {"hours": (3,)}},
    {"targeting": {"include": {"section": ["a", "b"], "size": ["1x1"]}}},
    {"targeting": {"include": {"section": ["b"]}, "exclude": {"keyword": ["tea"]}}},
    {"keyword_bids_micros": {"tea": 7, "milk": 8}},
    {"keyword_bids_micros": {"Green Tea": 6}, "keyword_match": "phrase"},
    {"products": ("p", "q")},
    {"product_bids_micros": {"r": 4}},
    {"ads": [{"id": "wide", "size": "2x1", "weight": 2}, {"id": "square", "size": "1x1"}]},
]
ACCOUNTS = [*map(campaign_account, "abcdef"), *map(advertiser_account, "xy")]
ROWS = {name: row for row, name in enumerate(ACCOUNTS)}
(ARRIVALS,) = log_of(
    [
        event(f"{section} {keyword} {products}", **products, attrs=attrs)
        for section in "abc"
        for keyword in ("tea", "fine green tea", "milk")
        for attrs in [{"section": section, "keyword": keyword, "size": "1x1"}]
        for products in ({}, {"products": ["q", "r"]})
    ]
)


def edited(campaigns, chance):
    """With one campaign added, replaced or removed, and sometimes in another order."""
    name, terms = chance.choice("abcdef"), {"cpm_micros": chance.randrange(1, 9) * 1000}
    for each in chance.sample(TERMS, chance.randrange(3)):
        terms |= each
    by_id = {each.id: each for each in campaigns} | {name: Campaign(id=name, **terms)}
    if chance.random() < 0.2:
        del by_id[name]
    listed = list(by_id.values())
    return chance.sample(listed, len(listed)) if chance.random() < 0.2 else listed


def plainly(value):
    if isinstance(value, tuple):
        return list(map(plainly, value))
    return value.tolist() if isinstance(value, np.ndarray) else value


def laid_out(candidates):
    catalog = candidates.catalog
    for name in ("limit_by_row", "resource_names", "campaign_resources", "caps", "rivalry"):
        getattr(catalog, name)
    found = {"bids": candidates.batch(ARRIVALS)[0]} | vars(catalog)
    table, _ = found.pop("ads"), found.pop("_accounts")
    found |= {name: getattr(table, name) for name in ("first", "key", "group", "weight", "ids")}
    found["stated"] = list(map(table.stated, range(len(table))))
    return {name: plainly(each) for name, each in found.items()}


def revised(candidates, campaigns, rows=None):
    return candidates.revised(Catalog(campaigns, rows, earlier=candidates.catalog))


@pytest.mark.parametrize("seed", range(5))
def test_a_revised_layout_is_the_same_as_a_new_one_and_leaves_the_earlier_as_it_was(seed):
    chance, campaigns, kept = random.Random(seed), [], Candidates(Catalog([]))
    for _ in range(80):
        campaigns = edited(campaigns, chance)
        earlier, was = kept, laid_out(kept)
        kept, new = revised(kept, campaigns, ROWS), Candidates(Catalog(campaigns, ROWS))
        found, right = laid_out(kept), laid_out(new)
        assert found == right | {name: found[name] for name in found.keys() - right.keys()}
        assert laid_out(earlier) == was


def test_an_edit_lays_out_only_the_campaigns_that_it_changed(monkeypatch):
    campaigns = [Campaign(id=f"c{at}", cpm_micros=1000, products=("p",)) for at in range(50)]
    laid_out(candidates := Candidates(Catalog(campaigns)))
    read = {}
    for module, name in ((columns, "_pays"), (ads, "_rows"), (targeting, "_has_only_products")):

        def noted(campaign, name=name, real=getattr(module, name)):  # noqa: B008
            read.setdefault(name, []).append(campaign.id)
            return real(campaign)

        monkeypatch.setattr(module, name, noted)
    new = Campaign(id="new", targeting={"include": {"section": ["a"]}})
    laid_out(revised(candidates, [new, *campaigns[1:]]))
    assert list(read.values()) == [["new"]] * 3


def test_an_edit_that_contradicts_an_unchanged_campaign_is_refused():
    first = Campaign(id="a", advertiser="x", advertiser_daily_budget_micros=5)
    second = Campaign(id="b", advertiser="x", advertiser_daily_budget_micros=6)
    with pytest.raises(InputError, match="give advertiser 'x' different"):
        Catalog([first, second], earlier=Catalog([first]))


def test_products_and_keywords_that_have_gone_do_not_pile_up():
    candidates = Candidates(Catalog([]))
    for edit in range(12):
        names = [f"{edit}-{at}" for at in range(500)]
        bids = dict.fromkeys(names, 1)
        campaign = Campaign(id="a", products=names, keyword_bids_micros=bids)
        laid_out(candidates := revised(candidates, [campaign]))
        assert len(candidates.catalog.ads.products) <= 2500
        assert candidates._targeting._tags.count <= 2501
