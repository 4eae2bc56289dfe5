"""Values that nearly match are named, and those that match or plainly differ are not."""

import unicodedata

import pytest

from adalloc.model.arrivals import Events
from adalloc.model.campaign import Campaign, Targeting
from adalloc.model.event import Event
from adalloc.monitor.attributes import AttributeSurvey

WORD = "café table"
CAMPAIGNS = {
    "a target": Campaign(id="a", cpm_micros=1, targeting=Targeting(include={"keyword": [WORD]})),
    "an exclusion": Campaign(
        id="a", cpc_micros=1, targeting=Targeting(exclude={"keyword": [WORD]})
    ),
    "a bid": Campaign(id="a", keyword_bids_micros={WORD: 1}),
}


def searches(*words):
    return Events([Event("e", attrs={"keyword": word}) for word in words])


def findings(campaigns, *batches):
    survey = AttributeSurvey(campaigns)
    for batch in batches:
        survey.add(batch)
    return survey.findings()


@pytest.mark.parametrize("what", CAMPAIGNS)
@pytest.mark.parametrize(
    "word", ["CAFÉ Table", "café  table ", "café\xa0table", "café table\u200b", "ｃafé table"]
)
def test_a_near_miss_is_named_though_other_events_match(what, word):
    [found] = findings([CAMPAIGNS[what]], searches(WORD, WORD, "chair", ("chair", word)))
    assert found.startswith(f"25% of the events miss {what} on 'keyword' only by case, spacing")
    assert f"one has {word!r}, and a " in found


def test_two_forms_that_look_the_same_are_spelt_out():
    [found] = findings([CAMPAIGNS["a bid"]], searches(WORD, unicodedata.normalize("NFD", WORD)))
    assert found.endswith(r"one has 'cafe\u0301 table', and a bids on 'caf\xe9 table'")


def test_tags_that_were_not_split_are_named_with_the_flag():
    [found] = findings([CAMPAIGNS["an exclusion"]], searches(f"chair, {WORD}"))
    assert "'chair, café table' is one value" in found and found.endswith("--lists keyword")


def test_nothing_is_said_where_the_spelling_changes_no_match():
    both = Campaign(id="b", keyword_bids_micros={"tv": 1, "TV": 1, "radio": 1})
    paused = Campaign(id="p", status="paused", keyword_bids_micros={"Radio": 1})
    events = searches("tv", "TV", "radio", (WORD, WORD.upper()), "cafe table", 7, None)
    assert findings([both, paused, CAMPAIGNS["a target"]], events) == []


def test_another_campaigns_spelling_does_not_hide_a_miss():
    upper = Campaign(id="b", keyword_bids_micros={WORD.upper(): 1})
    [found] = findings([CAMPAIGNS["an exclusion"], upper], searches(WORD.upper()))
    assert "miss an exclusion" in found


def test_a_miss_that_starts_late_in_a_long_log_is_found_at_its_share():
    batches = 60 * [searches(*1000 * [WORD])] + 20 * [searches(*1000 * [WORD.upper()])]
    assert findings([CAMPAIGNS["a bid"]], *batches)[0].startswith("25% of the events")


def test_a_cpc_is_a_price_and_a_campaign_without_any_is_named():
    by_click = Campaign(id="a", cpc_micros=1)
    assert findings([by_click], searches("x")) == []
    [found] = findings([by_click, Campaign(id="b")], searches("x"))
    assert found.startswith("campaign 'b' has no `cpm`")
