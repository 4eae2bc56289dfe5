"""Nothing is sold against a rule of a bid request."""

import msgspec
import pytest

from adalloc.engine.terms import WinningOffer, sale
from adalloc.formats.codecs import make_codec
from adalloc.formats.codecs.openrtb import OpenRtbCodec
from adalloc.model.campaign import Campaign, Targeting
from tests.support.events import event, outcomes, records, replayed

OPENRTB = make_codec("openrtb")
VAST = '<?xml version="1.0"?>\n<VAST version="4.2"></VAST>'


def campaign(name="a", cpm=2, deal=(), media=(), **fields):
    include = {key: tuple(each) for key, each in (("deal", deal), ("media", media)) if each}
    price = {} if "cpc_micros" in fields else {"cpm_micros": round(cpm * 1e6)}
    return Campaign(id=name, targeting=Targeting(include=include), **price, **fields)


def request(imp=None, name="r", second=0, **fields):
    return event(name, second, **{"imp": [{"id": "1", **(imp or {})}]} | fields)


def decided(campaigns, *requests, **options):
    return replayed(campaigns, list(requests), codec=OPENRTB, **options)


def result(bidder, imp=None, **fields):
    return outcomes(decided([bidder], request(imp, **fields))[0])[0]


def deals(*listed, private=0, **imp):
    return {"pmp": {"private_auction": private, "deals": list(listed)}, **imp}


@pytest.mark.parametrize(
    ("own", "rules", "expected"),
    [
        ({"advertiser_domain": "rival.example"}, {"badv": ["Rival.example"]}, "blocked"),
        ({"advertiser_domain": "shop.rival.example"}, {"badv": ["rival.example"]}, "blocked"),
        (
            {"advertiser_domain": "rival.example"},
            {"badv": ["http://www.rival.example/"]},
            "blocked",
        ),
        ({"advertiser_domain": "arrival.example"}, {"badv": ["rival.example", ""]}, "a"),
        ({"categories": ["IAB2", "IAB8-18"]}, {"bcat": ["iab8"]}, "blocked"),
        ({"categories": ["IAB8-18"]}, {"bcat": "IAB1, IAB8-18"}, "blocked"),
        ({"categories": ["483"]}, {"bcat": [483], "cattax": 6}, "blocked"),
        ({"categories": ["IAB12", "IAB8-18"]}, {"bcat": ["IAB1", "IAB8-1"]}, "a"),
        ({}, {"bcat": ["IAB1"], "badv": ["rival.example"], "bseat": ["x"]}, "a"),
        ({"categories": ["IAB8-18"]}, {"acat": ["IAB8"]}, "a"),
        ({"categories": ["IAB8-18", "IAB2"]}, {"acat": ["IAB8"]}, "blocked"),
        ({}, {"acat": ["IAB8"]}, "blocked"),
        ({"advertiser": "acme"}, {"wseat": ["acme"]}, "a"),
        ({"advertiser": "acme", "seat": "7"}, {"wseat": ["acme"]}, "blocked"),
        ({"seat": "7"}, {"bseat": [7]}, "blocked"),
        ({}, {"wseat": ["acme"]}, "blocked"),
        ({}, {"wseat": [], "cur": ["EUR", "usd"]}, "a"),
        ({}, {"cur": ["EUR"]}, "unsupported"),
    ],
)
def test_a_requests_lists_are_kept(own, rules, expected):
    assert result(campaign(**own), **rules) == expected


GOLD, TIN = {"id": "gold", "bidfloor": 10}, {"id": "tin", "bidfloor": 1.5}


@pytest.mark.parametrize(
    ("on", "imp", "expected"),
    [
        (["gold"], deals(GOLD, TIN), "below_floor"),
        (["gold", "tin"], deals(GOLD, TIN, bidfloor=5), "a"),
        ([], deals(TIN, bidfloor=5), "below_floor"),
        ([], deals(GOLD), "a"),
        ([], deals(TIN, private=1), "blocked"),
        ([], deals(private=1), "blocked"),
        (["tin"], deals(TIN | {"wseat": ["other"]}), "blocked"),
        (["tin"], deals(TIN | {"wseat": ["acme"], "wadomain": ["acme.example"]}), "a"),
        (["tin"], deals(TIN | {"wadomain": ["other.example"]}), "blocked"),
        (["tin"], deals(TIN | {"bidfloorcur": "GBP"}), "blocked"),
        ([], deals(TIN | {"bidfloorcur": "GBP"}), "a"),
    ],
)
def test_a_deal_has_its_own_floor_and_its_own_buyers(on, imp, expected):
    bidder = campaign(deal=on, advertiser="acme", advertiser_domain="acme.example")
    assert result(bidder, imp) == expected


def test_a_fixed_price_is_what_is_charged():
    decisions, run = decided([campaign(deal=["tin"])], request(deals(TIN | {"at": 3})))
    assert decisions[0]["price_micros"] == run.revenue_micros == 1500


def test_a_remainder_or_a_clicks_worth_must_meet_the_deals_floor():
    imp = deals(TIN, {"id": "free"})
    short = campaign(deal=["tin"], total_budget_micros=1000)
    assert outcomes(decided([short], request(imp), allocator="greedy:remainder=true")[0]) == [
        "below_floor"
    ]
    assert result(campaign(deal=["tin"], cpc_micros=10_000, ctr=0.001), imp) == "below_floor"


STEPS = [{"maxdur": 15, "bidfloor": 1}, {"mindur": 16, "maxdur": 30, "bidfloor": 3}]


@pytest.mark.parametrize(
    ("imp", "expected"),
    [
        ({"video": {"mincpmpersec": 0.1, "maxduration": 20}}, "a"),
        ({"video": {"mincpmpersec": 0.1, "maxduration": 21}}, "below_floor"),
        ({"audio": {"mincpmpersec": 0.1, "rqddurs": [15, 30]}}, "below_floor"),
        ({"video": {"mincpmpersec": 0.1, "maxduration": 60, "poddur": 15}}, "a"),
        ({"video": {"mincpmpersec": 0.001}}, "blocked"),
        ({"video": {"durfloors": STEPS, "maxduration": 15}}, "a"),
        ({"video": {"durfloors": STEPS}}, "below_floor"),
        ({"video": {"durfloors": STEPS, "minduration": 31}}, "a"),
        ({"video": {"durfloors": STEPS}, "banner": {}}, "a"),
        ({"qty": {"multiplier": 14.2}}, "unsupported"),
        ({"qty": {"multiplier": 0}}, "unsupported"),
        ({"qty": {"multiplier": 1}}, "a"),
    ],
)
def test_floors_by_duration_and_quantities_are_honoured_or_declined(imp, expected):
    assert result(campaign(), imp) == expected


@pytest.mark.parametrize(
    ("deal", "expected"),
    [({"mincpmpersec": 0.1}, "below_floor"), ({"bidfloor": 1}, "a"), ({}, "below_floor")],
)
def test_a_deal_that_states_a_floor_replaces_those_by_duration(deal, expected):
    imp = deals({"id": "d", **deal}, video={"maxduration": 30, "durfloors": STEPS})
    assert result(campaign(deal=["d"]), imp) == expected


@pytest.mark.parametrize(
    ("own", "media"),
    [
        ({}, "banner"),
        ({"media": ["audio"]}, "audio"),
        ({"creative": VAST}, "video"),
        ({"creative": {"native": {}}}, "native"),
        ({"creative": "<b>ad</b>"}, "banner"),
    ],
)
def test_a_creative_is_sold_only_as_what_it_is(own, media):
    bidder, imp = campaign(**own), {each: {} for each in ("banner", "video", "audio", "native")}
    (offered,) = OPENRTB.parse(*records([request(imp)]))
    assert sale(offered, bidder, 2000).media == media
    if "creative" in own:
        assert result(bidder, {"banner" if media != "banner" else "video": {}}) == "blocked"


def test_a_floor_that_cannot_be_read_loses_only_its_own_imp_or_deal():
    euros = {"bidfloor": 1, "bidfloorcur": "EUR"}
    imps = [{"id": 1, **euros}, {"id": 2}, {"id": 3, "bidfloor": -1}]
    decisions, _ = decided([campaign()], request() | {"imp": imps})
    assert outcomes(decisions) == ["unsupported", "a", "unsupported"]
    assert result(campaign(deal=["tin"]), deals(TIN, **euros)) == "a"
    assert result(campaign(), deals(TIN, **euros)) == "blocked"
    assert result(campaign(deal=["gold", "tin"]), deals(GOLD | euros, TIN, private=1)) == "a"


def test_a_sale_names_the_deal_that_the_price_met():
    (offered,) = OPENRTB.parse(*records([request(deals(GOLD, TIN, id="a:b", video={}, exp=90))]))
    bidder = campaign(deal=["gold", "tin"], seat="7")
    assert sale(offered, bidder, 2000) == WinningOffer("a:b", "tin", "video", 90, "7", 2_000_000)
    assert sale(offered, bidder, 10_000).deal == "gold"


def test_a_test_request_is_not_charged_capped_or_counted_in_the_optimum():
    bidder, tests = campaign(total_impressions=2, frequency_cap=1), []
    live, test = (request(name=f"r{n}", test=n, user={"id": "u"}) for n in (0, 1))
    decisions, run = decided(
        [bidder],
        test,
        live,
        optimum=True,
        also=lambda *heard: tests.extend(heard[3].tests.values()),
    )
    assert outcomes(decisions) == ["test", "a"]
    assert (run.revenue_micros, run.impressions, run.optimum_micros) == (2000, 1, 2000)
    assert tests == [(0, 2000)]


def test_with_holds_a_win_is_billed_only_if_it_is_shown():
    bids = OpenRtbCodec(holds=True).decode(
        records([request(name=n, second=n * 400) for n in range(4)])
    )
    events = [msgspec.json.decode(msgspec.json.encode(each)) for each in bids[0].events]
    events[0]["outcome"] = {"shown": False}
    decisions, run = replayed([campaign(total_impressions=2)], events)
    assert outcomes(decisions) == ["a", "a", "a", "limit_reached"]
    assert (run.revenue_micros, run.campaigns[0].held_micros) == (4000, 0)


def test_bids_that_bring_no_notice_stop_and_what_is_billed_at_the_decision_goes_on():
    def bid(n):
        return {"terms": {"request": "r", "hold": True}, "outcome": {"shown": n < 40}}

    events = [event(n, 5 * n, **({} if n % 2 else bid(n))) for n in range(400)]
    decisions, run = replayed([campaign()], events)
    assert run.impressions == 220
    assert outcomes(decisions[300::2]).count("a") < 25


@pytest.mark.parametrize("sent", ["news.example", "http://news.example/", "HTTPS://News.example/a"])
def test_a_domain_may_come_as_a_url(sent):
    targeting = Targeting(include={"domain": ("news.example",)})
    assert (
        result(Campaign(id="a", cpm_micros=1000, targeting=targeting), site={"domain": sent}) == "a"
    )


@pytest.mark.parametrize(
    ("imps", "expected"),
    [
        ({"1": {"podid": "p"}, "2": {"podid": "p"}, "3": {"podid": "p"}}, ["a", "b", "excluded"]),
        ({"1": {"podid": "p"}, "2": {"podid": "q"}, "3": {"podid": "p"}}, ["a", "a", "b"]),
        ({"1": {"sequence": 1}, "2": {}, "3": {"sequence": 2}}, ["a", "a", "b"]),
        ({"1_0": {}, "1_1": {}, "2_0": {}, "2_1": {}}, ["a", "b", "a", "b"]),
        ({"1": {}, "2": {}}, ["a", "a"]),
    ],
)
def test_a_campaign_wins_one_imp_of_each_pod(imps, expected):
    listed = [{"id": name, "video": video} for name, video in imps.items()]
    decisions, _ = decided([campaign(), campaign("b", cpm=1)], request() | {"imp": listed})
    assert outcomes(decisions) == expected
