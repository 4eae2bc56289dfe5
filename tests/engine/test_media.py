"""An ad is bid only where it can be shown, and a refusal has its reason."""

import json

import pytest

from adalloc.engine.terms import sale
from adalloc.formats.codecs.openrtb import OpenRtbCodec
from adalloc.model.campaign import Campaign, Targeting
from adalloc.model.creative import markup_of, native_response
from tests.support.events import event, outcomes, records, replayed

STREAM, HTTP, HTTPS = (OpenRtbCodec(bids_from=each) for each in (None, "http", "https"))
BANNER, VIDEO = {"banner": {"w": 300, "h": 250}}, {"video": {"w": 640, "h": 480}}
ON_A_DEAL = {"pmp": {"deals": [{"id": "d"}]}}
FILM = '<VAST><MediaFile type="video/mp4">https://cdn.example/a.mp4</MediaFile></VAST>'


def campaign(creative=None, creative_id=None, **include):
    targeting = Targeting(include={name: (value,) for name, value in include.items()})
    return Campaign(
        id="a", cpm_micros=10**6, creative=creative, creative_id=creative_id, targeting=targeting
    )


def request(imp):
    return event("r", imp=[{"id": "1", **imp}])


def result(bidder, imp, codec=HTTPS):
    """It must be the same with deals, which take another path through the engine."""
    found = {
        outcomes(replayed([bidder], [request(each)], codec=codec)[0])[0]
        for each in (imp, imp | ON_A_DEAL)
    }
    assert len(found) == 1
    return found.pop()


@pytest.mark.parametrize(
    ("bidder", "imp", "expected"),
    [
        (campaign(), BANNER, "no_markup"),
        (campaign(), {}, "no_markup"),
        (campaign({"headline": "Boots"}), BANNER, "no_markup"),
        (campaign('{"headline": "Boots"}'), BANNER, "no_markup"),
        (campaign(["a"]), BANNER, "no_markup"),
        (campaign(" "), BANNER, "no_markup"),
        (campaign("https://cdn.example/a.png"), BANNER, "no_markup"),
        (campaign("Buy <b>boots</b>"), VIDEO, "no_markup"),
        (campaign("<p>", media="video"), VIDEO, "no_markup"),
        (campaign(FILM), {"audio": {}}, "no_markup"),
        (campaign('{"assets": oops'), {"native": {}}, "no_markup"),
        (campaign("<p>"), VIDEO, "blocked"),
        (campaign("Buy <b>boots</b>"), BANNER, "a"),
        (campaign("<p>"), {}, "a"),
        (campaign(f"\ufeff{FILM}"), VIDEO, "a"),
        (campaign("<VAST><Wrapper/></VAST>"), {"audio": {}}, "a"),
        (campaign(creative_id="c"), VIDEO, "a"),
        (campaign({"headline": "Boots"}, creative_id="c"), BANNER, "a"),
    ],
)
def test_a_bid_needs_markup_that_suits_the_medium_or_a_creative_id(bidder, imp, expected):
    assert result(bidder, imp) == expected
    assert result(bidder, imp, STREAM) == ("a" if expected == "no_markup" else expected)


@pytest.mark.parametrize(
    ("creative", "expected"),
    [
        ('<img src="https://cdn.example/a.png">', "a"),
        ('<img src="HTTP://cdn.example/a.png">', "insecure"),
        ('<svg xmlns="http://www.w3.org/2000/svg"/>', "a"),
        ('<svg xmlns="http://www.w3.org/2000/svg"><image href="http://a.example"/>', "insecure"),
        ('<VAST xmlns:xs="http://www.w3.org/2001/XMLSchema"/>', "a"),
        (FILM.replace("https", "http"), "insecure"),
        ('{"assets": [{"img": {"url": "http:\\/\\/cdn.example"}}]}', "insecure"),
    ],
)
def test_a_secure_imp_takes_no_http_url(creative, expected):
    bidder, imp = campaign(creative), BANNER | VIDEO | {"native": {}}
    assert [result(bidder, imp | {"secure": 1}, each) for each in (STREAM, HTTPS, HTTP)] == [
        expected,
        expected,
        "insecure",
    ]
    assert result(bidder, imp | {"secure": 0}, HTTP) == "a"


def test_a_size_counts_only_for_its_own_medium():
    both = BANNER | VIDEO
    assert result(campaign("<p>", size="640x480"), both) == "blocked"
    assert result(campaign(FILM, size="300x250"), both, STREAM) == "blocked"
    assert result(campaign("<p>", size="300x250"), both) == "a"
    (offered,) = HTTPS.parse(*records([request(both)]))
    assert sale(offered, campaign(creative_id="c", size="640x480"), 1000).media == "video"
    assert sale(offered, campaign(), 1000) is None


STORY = {
    "assets": [
        {"id": 0, "title": {"text": "Boots for wet hills"}},
        {"id": 1, "title": {"text": "Boots"}},
        {"id": 2, "img": {"type": 1, "url": "icon", "w": 50}},
        {"id": 3, "img": {"type": 3, "url": "main", "w": 600}},
        {"id": 4, "data": {"value": "Dry feet"}},
    ]
}


def asking(*assets):
    return {"native": {"request": json.dumps({"assets": assets})}}


@pytest.mark.parametrize("creative", [STORY, {"native": STORY}, json.dumps({"native": STORY})])
def test_a_native_response_is_unwrapped_and_has_the_requests_ids(creative):
    imp = asking(
        {"id": 0, "img": {"type": 3}, "required": 1},
        {"id": 4, "data": {"type": 1}},
        {"id": 7, "data": {"type": 2}, "required": 1},
        {"id": 8, "title": {"len": 10}, "required": 1},
        {"id": 9, "video": {}},
    )
    assert result(campaign(creative), imp) == "a"
    (offered,) = HTTPS.parse(*records([request(imp)]))
    response = native_response(markup_of(creative), offered.terms.display.assets, link="L")
    own = STORY["assets"]
    assert json.loads(response) == {
        "assets": [own[3] | {"id": 0}, own[4] | {"id": 7}, own[1] | {"id": 8}],
        "link": {"url": "L"},
    }


@pytest.mark.parametrize(
    "asset", [{"video": {}}, {"title": {"len": 4}}, {"img": {"type": 2}}, {"img": {"wmin": 601}}]
)
def test_a_required_asset_that_the_creative_lacks_stops_its_bid(asset):
    assets = [{"id": 1, "required": 1, **asset}, {"id": 2, "data": {}}]
    for stated in ({"assets": assets}, json.dumps({"native": {"assets": assets}})):
        assert result(campaign(STORY), {"native": {"request": stated}}) == "no_markup"
    assert result(campaign(STORY), asking(assets[0] | {"required": 0}, assets[1])) == "a"
