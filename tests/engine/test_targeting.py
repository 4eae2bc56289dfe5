from itertools import islice

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adalloc.engine import targeting
from adalloc.engine.targeting import TargetingIndex
from adalloc.model.campaign import Campaign, Targeting

names = st.sampled_from(["country", "device", "keyword"])
values = st.sampled_from("abcd")
several = st.lists(values, min_size=1, max_size=3).map(tuple)
lists = st.dictionaries(names, several, max_size=2)
campaigns = st.builds(
    Campaign,
    id=st.just("any"),
    targeting=st.builds(Targeting, include=lists, exclude=lists),
    cpm_micros=st.sampled_from([None, 0, 5000]),
    keyword_bids_micros=st.dictionaries(values, st.integers(0, 9), max_size=3),
)
attributes = st.none() | st.dictionaries(names, st.none() | values | several | st.just(("z", None)))


def matches(booked, events):
    starts, campaign, price = TargetingIndex(booked).match(events)
    bids = zip(campaign.tolist(), price.tolist(), strict=True)
    return [sorted(islice(bids, size)) for size in starts[1:] - starts[:-1]]


def scan(booked, attrs):
    def has(name, wanted):
        held = (attrs or {}).get(name)
        return set(wanted) & (set(held) if isinstance(held, tuple) else {held})

    for index, each in enumerate(booked):
        bids = [each.keyword_bids_micros[word] for word in has("keyword", each.keyword_bids_micros)]
        if (
            all(has(*clause) for clause in each.targeting.include.items())
            and not any(has(*clause) for clause in each.targeting.exclude.items())
            and (bids or each.cpm_micros is not None)
        ):
            yield index, max(bids) if bids else each.cpm_micros // 1000


@settings(max_examples=80)
@given(st.lists(campaigns, max_size=6), st.lists(attributes, max_size=8))
def test_the_index_finds_what_a_scan_of_every_campaign_finds(booked, events):
    assert matches(booked, events) == [list(scan(booked, attrs)) for attrs in events]


def test_an_event_is_tried_only_against_campaigns_filed_under_its_values(monkeypatch):
    wants = ({"country": ("DE",), "topic": (f"t{at}",)} for at in range(500))
    booked = [Campaign(id="any", cpm_micros=1000, targeting={"include": each}) for each in wants]
    tried = []

    def note(wants, campaign, tags, is_met):
        tried.append(campaign)
        return 1

    monkeypatch.setattr(targeting, "_fill", targeting._fill.py_func)
    monkeypatch.setattr(targeting, "_add_matches", targeting._add_matches.py_func)
    monkeypatch.setattr(targeting, "_keyword_price", note)
    TargetingIndex(booked).match(
        [{"country": "DE", "topic": each} for each in ("t42", "t7", "t42")]
    )
    assert tried == [42, 7]


@pytest.mark.parametrize(
    ("wanted", "held", "found"),
    [
        ("7", 7, True),
        ("7", 7.0, True),
        ("7.5", (1, 7.5), True),
        ("true", True, True),
        ("1", True, False),
        ("007", 7, False),
        ("DE", "de", False),
        ("None", None, False),
    ],
)
def test_values_compare_as_exact_text(wanted, held, found):
    campaign = Campaign(id="a", cpm_micros=1000, targeting={"include": {"x": (wanted,)}})
    assert matches([campaign], [{"x": held}]) == [[(0, 1)] * found]


def test_the_highest_matching_keyword_sets_the_price_and_the_cpm_covers_the_rest():
    bids = {"boots": 900, "sale": 1200}
    campaign = Campaign(id="a", cpm_micros=2_500_000, keyword_bids_micros=bids)
    events = [{"keyword": "boots"}, {"keyword": ("boots", "sale")}, {"keyword": "hats"}]
    assert matches([campaign], events) == [[(0, 900)], [(0, 1200)], [(0, 2500)]]
