"""Which of a campaign's ads is shown: rotation, fit, products and keywords."""

from collections import Counter

import numpy as np
import pytest

from adalloc.engine.candidates import Candidates
from adalloc.formats.codecs.limits import in_slots
from adalloc.formats.codecs.openrtb import OpenRtbCodec
from adalloc.model.arrivals import Arrivals
from adalloc.model.campaign import Ad, Campaign, Targeting
from adalloc.model.catalog import Catalog
from adalloc.model.event import Event
from tests.support.events import event, outcomes, replayed
from tests.support.shop import DAIRY, DRINKS

BANNER = {"w": 300, "h": 250}


def with_ads(*ads, **fields):
    return Campaign(id="a", **({"cpm_micros": 10**6} | fields), ads=ads)


def shown(campaigns, events, **options):
    """Each decision's ad, or else its reason."""
    return [d.get("ad") or d["reason"] for d in replayed(campaigns, events, **options)[0]]


def test_ads_rotate_by_weight_however_the_events_are_batched():
    ads = Ad(id="big", weight=3), Ad(id="small"), Ad(id="off", weight=50, status="paused")
    events = [event(at, at) for at in range(2000)]
    turns = shown([with_ads(*ads)], events)
    assert Counter(turns) == pytest.approx({"big": 1500, "small": 500}, abs=70)
    assert shown([with_ads(*ads)], events[:200], chunk=33) == turns[:200]
    assert shown([with_ads(ads[2])], events[:1]) == ["paused"]


def test_optimized_rotation_shows_the_ad_that_is_likelier_to_be_clicked():
    ads = Ad(id="dull", weight=100), Ad(id="keen")
    campaign = with_ads(*ads, rotation="optimized", cpm_micros=None, cpc_micros=10**6)
    events = [event(at, attrs={}, ctr={"dull": 0.01, "keen": 0.05}) for at in range(20)]
    assert set(shown([campaign], events)) == {"keen"}


def test_an_ad_with_a_size_wins_only_where_the_event_has_it():
    campaign = with_ads(Ad(id="wide", size="728x90", weight=1000), Ad(id="box", size="300x250"))
    sizes = "300x250", ["1x1", "728x90"], "1x1", None
    events = [event(at, attrs={"size": size}) for at, size in enumerate(sizes)]
    assert shown([campaign], events) == ["box", "wide", "no_fit", "no_fit"]


@pytest.mark.parametrize(
    ("imp", "fitting", "unfit", "reason"),
    [
        ({"banner": BANNER}, {"size": "300x250"}, {"size": "728x90"}, "no_fit"),
        ({"banner": BANNER}, {"media": "banner"}, {"media": "video"}, "blocked"),
        (
            {"banner": BANNER | {"battr": [1, 3]}},
            {"attributes": [2]},
            {"attributes": [3]},
            "no_fit",
        ),
        ({"banner": BANNER, "secure": 1}, {"secure": True}, {"secure": False}, "insecure"),
        ({"video": {"maxduration": 15}}, {"duration": 15}, {"duration": 16}, "no_fit"),
        ({"video": {"minduration": 15}}, {"duration": 15}, {"duration": 6}, "no_fit"),
        ({"audio": {"rqddurs": [15, 30]}}, {"duration": 30}, {"duration": 20}, "no_fit"),
        (
            {"video": {"mimes": ["video/mp4"]}},
            {"mimes": ["video/webm", "Video/MP4"]},
            {"mimes": ["video/webm"]},
            "no_fit",
        ),
    ],
)
def test_only_an_ad_that_keeps_a_bid_requests_rules_may_win(imp, fitting, unfit, reason):
    good, bad = Ad(id="good", **fitting), Ad(id="bad", weight=1000, **unfit)
    requests = [event(at, imp=[{"id": "1", **imp}]) for at in range(5)]
    assert set(shown([with_ads(bad, good)], requests, codec=OpenRtbCodec())) == {"good"}
    assert set(shown([with_ads(bad)], requests, codec=OpenRtbCodec())) == {reason}


def test_a_product_wins_one_slot_and_only_where_it_is_proposed():
    rival = Campaign(id="rival", cpc_micros=450_000, products=("milk",))
    rates = dict.fromkeys(("tea", "cheese", "milk"), 0.02)
    events = [
        event("shelf", attrs={}, slots=4, products=["tea", "cheese", "milk", "salt"], ctr=rates),
        event("page", attrs={}),
        event("none", attrs={}, products=[]),
    ]
    decisions, _ = replayed([DAIRY, DRINKS, rival], events)
    assert [each.get("product") for each in decisions[:4]] == ["milk", "cheese", "tea", None]
    assert outcomes(decisions) == ["dairy", "dairy", "drinks", "excluded", *["no_candidates"] * 2]


def test_a_product_that_is_proposed_twice_bids_once_whatever_its_letters():
    seller = Campaign(id="seller", cpm_micros=1000, products=("té", "thé", "milk"))
    candidates = Candidates(catalog := Catalog([seller]))
    proposals = ("thé", "é", "milk", "thé", "té"), ("milk", "milk")
    events = [Event(str(at), attrs={}, products=each, slots=2) for at, each in enumerate(proposals)]
    slots = [slot for each in events for slot in in_slots(each)]
    batch, _ = candidates.batch(Arrivals.of(slots, np.zeros(4, np.int64)))
    bids = np.split(catalog.ads.product_ids[batch.ad], batch.starts[1:-1])
    assert list(map(list, bids)) == [["thé", "milk", "té"]] * 2 + [["milk"]] * 2


QUERIES = "café noir", "CAFE  Noir", "best cafe noir, ground", "noir cafe", "cafe noirs", "cafe"


@pytest.mark.parametrize(("match", "matched"), [("exact", 1), ("normalized", 2), ("phrase", 3)])
def test_keywords_and_negatives_match_as_the_campaign_says(match, matched):
    events = [event(at, attrs={"keyword": query}) for at, query in enumerate(QUERIES)]
    expected, words = [at < matched for at in range(len(QUERIES))], {"keyword": ("café noir",)}

    def wins(**fields):
        campaign = Campaign(id="a", keyword_match=match, **fields)
        return [each == "a" for each in outcomes(replayed([campaign], events)[0])]

    assert wins(keyword_bids_micros={"café noir": 1000}) == expected
    assert wins(cpm_micros=1000, targeting=Targeting(include=words)) == expected
    assert wins(cpm_micros=1000, targeting=Targeting(exclude=words)) == [not e for e in expected]


def test_a_negative_keyword_holds_for_a_proposed_product_too():
    picky = {"keyword_match": "phrase", "targeting": Targeting(exclude={"keyword": ("vegan",)})}
    queries = "fresh milk", "Vegan milk"
    events = [event(query, attrs={"keyword": query}, products=["milk"]) for query in queries]
    assert shown([DAIRY.model_copy(update=picky)], events) == ["milk", "no_candidates"]
