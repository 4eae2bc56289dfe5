import json

import pytest

from adalloc.formats.codecs import make_codec


def record(**fields):
    return json.dumps({"id": "r", "imp": [{"id": "1"}], **fields}).encode()


def event(currency="USD", **fields):
    [only] = make_codec("openrtb", currency).parse(record(**fields))
    return only


def test_each_imp_is_an_event_with_the_requests_attributes():
    banner = {"w": 300, "h": 250, "pos": 0, "format": [{"w": 300, "h": 250}, {"w": 320, "h": 50}]}
    top, film = make_codec("openrtb").parse(
        record(
            imp=[
                {"id": "top", "tagid": "home", "banner": banner, "bidfloor": 1.5},
                {"id": 2, "video": {"w": "640", "h": 360}, "audio": {}},
            ],
            site={
                "id": 41,
                "domain": "news.example",
                "cat": ["IAB12"],
                "keywords": "boots, rain",
                "publisher": {"id": "p"},
                "content": {"cat": ["IAB12", "IAB17"], "kwarray": ["hiking"]},
            },
            device={"devicetype": 4, "os": "Android", "geo": {"country": "DEU", "city": "Köln"}},
            regs={"anything": ["else"]},
        )
    )
    shared = {
        "channel": "site",
        "site": 41,
        "domain": "news.example",
        "publisher": "p",
        "category": ("IAB12", "IAB17"),
        "keyword": ("boots", "rain", "hiking"),
        "device": "phone",
        "os": "Android",
        "country": "DEU",
        "city": "Köln",
    }
    assert (top.id, top.floor, top.bids, film.id, film.floor) == (
        "r:top",
        0.0015,
        None,
        "r:2",
        None,
    )
    assert top.attrs == shared | {
        "media": ("banner",),
        "size": ("300x250", "320x50"),
        "position": 0,
        "placement": "home",
    }
    assert film.attrs == shared | {"media": ("video", "audio"), "size": ("640x360",)}


def test_an_app_is_known_by_its_bundle_and_the_users_home_stands_in_for_the_devices_place():
    attrs = event(
        app={"id": "a", "bundle": "com.example"}, device={"geo": {}}, user={"geo": {"region": "BY"}}
    ).attrs
    assert attrs == {"channel": "app", "app": "a", "bundle": "com.example", "region": "BY"}


def test_ids_with_colons_do_not_collide():
    pairs = [("a:b", "c"), ("a", "b:c"), ("a", "b%3Ac")]
    assert len({event(id=request, imp=[{"id": imp}]).id for request, imp in pairs}) == 3


@pytest.mark.parametrize(
    ("user", "ifa", "expected"),
    [
        ({"id": "u", "buyeruid": "b"}, "i", "u"),
        ({"id": "", "buyeruid": 5}, "i", "5"),
        ({}, "i", "i"),
        ({}, "00000000-0000-0000-0000-000000000000", None),
        ({"id": "${USER_ID}", "buyeruid": "b"}, "i", "b"),
        ({"id": "00000000-0000-0000-0000-000000000000", "buyeruid": 0}, "i", "i"),
        ({"id": "0", "buyeruid": "-1"}, "[IFA]", None),
        (None, None, None),
    ],
)
def test_the_user_is_the_first_real_id_and_never_an_attribute(user, ifa, expected):
    found = event(user=user, device={"ifa": ifa, "ip": "192.0.2.1"})
    assert (found.user, found.attrs) == (expected, {})


@pytest.mark.parametrize(
    ("imp", "floor"),
    [
        ({"bidfloor": "0.03", "bidfloorcur": "eur"}, 0.00003),
        ({"bidfloor": 0.0305, "bidfloorcur": "EUR"}, 0.000031),
        ({"bidfloor": 0, "bidfloorcur": "JPY"}, None),
    ],
)
def test_a_floor_is_a_cpm_rounded_to_micros(imp, floor):
    assert event("EUR", imp=[{"id": "1", **imp}]).floor == floor


@pytest.mark.parametrize(("private", "floor"), [(1, 0.003), (0, 0.001)])
def test_a_private_auction_has_the_floor_of_its_cheapest_deal(private, floor):
    deals = [{"id": "gold", "bidfloor": 8}, {"id": "silver", "bidfloor": 3}]
    pmp = {"private_auction": private, "deals": deals}
    found = event(imp=[{"id": "1", "bidfloor": 1, "pmp": pmp}])
    assert (found.floor, found.attrs["deal"]) == (floor, ("gold", "silver"))


def test_the_time_is_the_requests_own_or_else_its_records():
    records = [
        record(ts="1970-01-01T00:00:01Z", ext={"ts": 9}),
        record(ext={"ts": 2}),
        record(ext={"timestamp": "1772612100120"}),
        record(ext="other", imp=[{"id": "1"}, {"id": "2"}]),
    ]
    arrivals, _ = make_codec("openrtb").decode(records, lambda index: 100 + index)
    assert arrivals.time.tolist() == [1000, 2000, 1_772_612_100_120, 103, 103]
    assert arrivals.record.tolist() == [0, 1, 2, 3, 3]


@pytest.mark.parametrize(
    ("imps", "cause"),
    [
        ([{"id": "1", "bidfloor": 1, "bidfloorcur": "GBP"}], "in GBP, but budgets are in EUR"),
        ([{"id": n, "bidfloor": 1} for n in (1, 2)], "in USD (OpenRTB's default for bidfloorcur)"),
        ([{"id": "1", "bidfloor": -1}], "bidfloor -1.0 is not a price"),
        ([{"id": "1", "bidfloor": "NaN"}], "bidfloor nan is not a price"),
        ([{"id": "1", "bidfloor": 1e300, "bidfloorcur": "EUR"}], "floor"),
        ([{"id": "1"}, {"id": 1}], "two imps have the id"),
        ([{"id": "x" * 256}], "length <= 256"),
        ([{}], "missing required field id - at imp[0]"),
        ([], "has 0 imps"),
        ([{"id": n} for n in range(101)], "has 101 imps"),
    ],
)
def test_a_bad_imp_makes_its_request_invalid(imps, cause):
    arrivals, [invalid] = make_codec("openrtb", "EUR").decode([record(imp=imps, ts=1)])
    assert len(arrivals) == 0
    assert cause in invalid.reason
