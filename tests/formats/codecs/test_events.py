import json
import random
from typing import get_args

import pytest

from adalloc.formats.codecs import CODECS, make_codec
from adalloc.model.event import Event
from adalloc.settings.codecs import InputFormat

decode = make_codec().decode
GOOD = b'{"id":"good","ts":"2026-03-04T08:15:00.120Z","bids":{"a":0.002},"attrs":{"k":["v",1]}}'
MILLIS = (20_516 * 86_400 + 8 * 3600 + 15 * 60) * 1000 + 120


def record(**fields):
    return json.dumps({"id": "e", "ts": 1, **fields}, separators=(",", ":")).encode()


def with_bid(text):
    return b'{"id":"e","ts":1,"bids":{"a":%s}}' % text.encode()


def of_size(size):
    return record(pad="x" * (size - len(record(pad=""))))


def of_depth(depth):
    return b'{"id":"e","ts":1,"x":%s%s}' % (b"[" * (depth - 1), b"]" * (depth - 1))


def reason(bad):
    """Why a record is invalid, having checked that it spoils neither of its neighbours."""
    arrivals, [invalid] = decode([GOOD, bad, GOOD])
    assert (arrivals.ids, arrivals.record.tolist(), invalid.record) == (["good"] * 2, [0, 2], 1)
    return invalid.reason


LIMITS = {
    "size": (of_size, 512 * 1024, "the limit is 524288"),
    "nesting": (of_depth, 200, "nested more than 200 deep"),
    "bids": (lambda n: record(bids=dict.fromkeys(range(n), 1)), 10_000, "<= 10000 - at bids"),
    "attrs": (lambda n: record(attrs=dict.fromkeys(range(n), 1)), 1000, "<= 1000 - at attrs"),
    "id": (lambda n: record(id="é" * n), 256, "<= 256 - at id"),
    "user": (lambda n: record(user="u" * n), 256, "<= 256 - at user"),
    "bid": (lambda n: record(bids={"a": n}), 1_000_000, "<= 1000000.0 - at bids"),
    "floor": (lambda n: record(floor=str(n)), 1_000_000, "<= 1000000.0 - at floor"),
}


@pytest.mark.parametrize("name", LIMITS)
def test_a_limit_may_be_reached_but_not_passed(name):
    make, limit, cause = LIMITS[name]
    assert decode([make(limit)])[1] == []
    assert cause in reason(make(limit + 1))


def test_nesting_far_beyond_the_limit_is_only_an_invalid_record():
    assert "nested" in reason(of_depth(200_000))


def test_brackets_in_text_or_side_by_side_are_not_nesting():
    assert decode([record(note='\\"' + "[{" * 300, lists=[[]] * 300)])[1] == []


@pytest.mark.parametrize("quotes", ["", '"'])
@pytest.mark.parametrize(
    "bid", ["NaN", "nan", "Infinity", "-inf", "-0.001", "1e999", "1e19", "9" * 400, "null", "true"]
)
def test_a_bid_that_is_no_price_is_invalid(bid, quotes):
    assert any(word in reason(with_bid(quotes + bid + quotes)) for word in ("bids", "malformed"))


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (None, "tombstone"),
        (b"", "truncated"),
        (GOOD[:-5], "truncated"),
        (GOOD + GOOD, "trailing characters"),
        (b"[]", "Expected object"),
        (b'{"ts":1}', "missing required field id"),
        (b'{"id":"\xff","ts":1}', "not UTF-8"),
        (b'{"id":"e","ts":1,"skipped":"\xff"}', "not UTF-8"),
        (b'{"id":"\\ud800x","ts":1}', "surrogate"),
        (record(id=""), "at id"),
        (record(id=True), "at id"),
        (record(id=1.5), "at id"),
        (record(bids=[1]), "at bids"),
        (record(attrs={"a": {"b": 1}}), "at attrs"),
        (record(ts=None), "ts is missing"),
        (record(ts=True), "at ts"),
        (record(ts="noon"), "neither RFC 3339 nor Unix time"),
        (record(ts="NaN"), "neither RFC 3339 nor Unix time"),
        (record(ts="2026-02-30T00:00:00Z"), "neither RFC 3339 nor Unix time"),
        (record(ts=-1), "'-1' is neither a date like 20260304081500 nor a plausible Unix"),
        (record(ts=20261304081500), "'20261304081500' is neither a date"),
        (record(ts=639082089000000000), "plausible Unix time"),  # .NET's ticks, not 1990
        (record(ts=MILLIS * 10), "plausible Unix time"),
        (record(ts=10**400), "is neither"),
        (record(ts="3/4/2026 08:15"), "ts '3/4/2026 08:15' is ambiguous"),
        (record(ts="2026-03-04 08:15:00 IST"), "IST may mean Asia/Kolkata"),
        (record(ts="2026-03-04 08:15:00 XYZ"), "'XYZ' is not a known time zone"),
        (record(ts="2026-03-04 08:15:00 +99"), "2026-03-04 08:15:00 +99"),
        (record(ts=1e308), "plausible Unix time"),
        (record(ts="0001-01-01T00:00:00+23:59"), "between 1970 and 2999"),
    ],
)
def test_an_invalid_record_is_given_its_cause(bad, cause):
    assert cause in reason(bad)


def test_numeric_ids_and_quoted_numbers_are_accepted():
    loose = record(id=2**70, user=7, prediction=8, bids={"8": "0.0021"}, floor="1e-3")
    [event] = decode([loose])[0].events
    assert (event.id, event.user, event.prediction) == ("1180591620717411303424", "7", "8")
    assert (event.bids, event.floor) == ({"8": 0.0021}, 0.001)


def test_empty_bids_differ_from_none_and_an_empty_user_is_none():
    first, second = decode([record(bids={}, user=""), record()])[0].events
    assert (first.bids, first.user, second.bids) == ({}, None, None)


@pytest.mark.parametrize(
    "ts",
    [
        "2026-03-04T08:15:00.120Z",
        "2026-03-04T08:15:00.120999Z",
        "2026-03-04T14:00:00.120+05:45",
        "2026-03-03T23:15:00.120-09:00",
        "2026-03-04 08:15:00.120",
        "2026-03-04 08:15:00.120 UTC",
        MILLIS,
        MILLIS / 1000,
        MILLIS * 1000 + 999,
        MILLIS * 10**6 + 123_456,
        20260304081500120,
        "20260304081500120",
        "20260304081500.12",
        20260304081500120999,
        "20260304T081500.120Z",
        "2026-03-04 08:15:00.120 +0000",
        "2026-03-04 00:15:00.120000000 -0800",
        "2026-03-04 09:15:00.12+01",
        "2026-03-04 08:15:00.120 Z",
        "2026-03-04 08:15:00,120",
        "2026-03-04 09:15:00.12 +0100 CET m=+0.1",
        "2026-03-04 09:15:00.120 Europe/Berlin",
        "2026-03-04T09:15:00.120+01:00[Europe/Berlin]",
        "2026-03-04 03:15:00.120 EST",
        "04-MAR-26 08.15.00.120000 AM",
        str(MILLIS),
        str(MILLIS / 1000),
    ],
)
def test_every_form_of_time_gives_the_same_millisecond_alone_or_among_others(ts):
    assert decode([record(ts=ts)])[0].time.tolist() == [MILLIS]
    assert decode([GOOD, record(ts=ts), record()])[0].time.tolist() == [MILLIS, MILLIS, 1000]


@pytest.mark.parametrize(
    "ts",
    [
        20260304081500,
        20260304081500.0,
        "20260304081500",
        202603040815,
        "04/Mar/2026:09:15:00 +0100",
        "[04/Mar/2026:08:15:00 +0000]",
        "Wed, 04 Mar 2026 08:15:00 GMT",
        "Wed Mar  4 08:15:00 2026",
        "Wed Mar 04 00:15:00 PST 2026",
        "Wed Mar 04 2026 09:15:00 GMT+0100 (Central European Standard Time)",
        "Mar  4 2026  8:15AM",
        "2026/03/04 08:15:00",
        "2026-03-04-08:15:00",
    ],
)
@pytest.mark.parametrize("others", [{"bids": {"a": 1}}, {"attrs": {}}, {"os": "iOS"}])
def test_a_time_to_the_second_is_the_same_on_every_path(ts, others):
    assert decode([record(ts=ts, **others)])[0].time.tolist() == [MILLIS - 120]


@pytest.mark.parametrize(
    ("fields", "event"),
    [
        ({"Event ID": 7, "@timestamp": 1, "userId": "u"}, Event("7", 1, user="u")),
        ({"id": "e", "ts": 1, "user_id": "u", "bids": {}, "x": 1}, Event("e", 1, {}, user="u")),
        ({"id": "e", "ts": 1, "user_id": "NULL", "os": None}, Event("e", 1)),
        ({"id": "e", "ts": 1, "geo": {"cc": "DE"}}, Event("e", 1, attrs={"geo.cc": "DE"})),
        ({"id": "e", "ts": 1, "ads": [{"w": 1}, {"w": 2}]}, Event("e", 1, attrs={"ads.w": (1, 2)})),
        ({"id": "e", "ts": 1, "time": 9, "x": 1}, Event("e", 1, attrs={"time": 9, "x": 1})),
        ({"id": "e", "ts": 1, "time": 9, "x": 1, "attrs": {}}, Event("e", 1, attrs={})),
        ({"id": "e", "time": 9, "x": 1, "attrs": {}}, Event("e", 9, attrs={})),
        ({"id": "e", "ts": 1, "uid": "u", "cookie_id": "c"}, Event("e", 1, user="u")),
        ({"id": "e", "time": "morning"}, Event("e")),
    ],
)
def test_aliases_and_flat_fields_are_read_whatever_came_before(fields, event):
    codec = make_codec()
    codec.decode([record(bids={}, user="u", user_id="v", time=5, x=1, os=1, geo=1, ads=1)])
    for _ in range(2):
        assert list(codec.decode([json.dumps(fields).encode()], lambda _: 0)[0].events) == [event]


def test_only_an_event_without_a_time_takes_that_of_its_record():
    records = [record(ts=0), b"?", b'{"id":"e"}']
    assert decode(records, record_time=lambda index: MILLIS + index)[0].time.tolist() == [
        0,
        MILLIS + 2,
    ]


def test_no_records_give_no_events():
    arrivals, invalid = decode([])
    assert (len(arrivals), invalid) == (0, [])


def test_a_damaged_record_has_one_outcome_whatever_its_batch():
    rng = random.Random(1)
    records = []
    for _ in range(2000):
        at = rng.randrange(len(GOOD))
        records.append(GOOD[:at] + bytes([rng.choice(b'019e-.,:"\\{}[] \0\xff')]) + GOOD[at + 1 :])
    arrivals, invalid = decode(records)
    assert sorted([*arrivals.record, *(each.record for each in invalid)]) == list(range(2000))
    assert list(arrivals.events) == [
        event for each in records for event in decode([each])[0].events
    ]
    assert 100 < len(arrivals) < 1900


def test_a_batch_of_known_names_gives_what_each_record_would_alone():
    values = {
        **dict.fromkeys(("id", "event_id", "request_id"), ("e", "e", "NULL", 7)),
        **dict.fromkeys(("ts", "Timestamp", "time", "datetime"), (5, "2026-03-04T08:15:00Z", None)),
        **dict.fromkeys(("user", "userId", "uid", "os", "attrs.os"), ("u", "-", "NULL", None)),
        **dict.fromkeys(("bids", "attrs", "geo"), ({"a": 1}, {}, None)),
        **dict.fromkeys(("floor", "Floor", "bids.a", "bid", "campaign"), (1, None, [1])),
    }
    rng, served = random.Random(1), 0
    for _ in range(120):
        names = [rng.choice(["id", "event_id"]), *rng.sample(list(values), 4)]
        codec = make_codec()
        for _ in range(15):
            fields = {name: rng.choice(values[name]) for name in names if rng.random() < 0.8}
            records = [json.dumps(fields).encode()]
            alone = list(make_codec().decode(records, lambda _: 0)[0].events)
            assert list(codec.decode(records, lambda _: 0)[0].events) == alone, fields
            served += len(alone)
    assert served > 600


@pytest.mark.parametrize("rest", [{"bids": {"a": 1}, "trace": "t"}, {"country": "DE"}])
def test_chances_and_outcomes_are_kept_beside_other_fields(rest):
    record = {"id": "e", "ts": 0, "ctr": {"a": 0.5}, "outcome": {"shown": False}} | rest
    codec = make_codec()
    for _ in range(2):  # the second time, it knows the names
        (found,) = codec.decode([json.dumps(record).encode()])[0].events
        assert (found.ctr, found.outcome.shown) == ({"a": 0.5}, False)
        assert set(found.attrs or ()) <= {"country"}


@pytest.mark.parametrize(
    "theirs",
    [{"ctr": 0.02}, {"outcome": "won"}, {"terms": "red shoes"}, {"terms": {}}, {"slots": ["top"]}],
)
def test_another_systems_field_of_the_same_name_is_passed_over(theirs):
    record = json.dumps({"id": "e", "ts": 0, "bids": {"a": 1}} | theirs).encode()
    codec = make_codec()
    for _ in range(2):
        arrivals, invalid = codec.decode([record])
        assert (arrivals.ids, invalid) == (["e"], [])


def test_the_setting_offers_every_codec():
    assert get_args(InputFormat) == tuple(CODECS)
