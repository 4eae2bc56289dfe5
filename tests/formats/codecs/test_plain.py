"""The compiled short cut reads exactly what the JSON library does, or declines."""

import json
import random
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from adalloc.formats.codecs.events import event_from
from adalloc.model.arrivals import joined
from tests.support.plain import (
    CANDIDATES,
    NAMES,
    RECORD_TIME,
    SAMPLES,
    VALUES,
    decode,
    meaning,
    plain_among,
)

SCALARS = st.sampled_from([*VALUES, "buckeroo", 7, -7, 7.0, 0, -0.0, 0.5, 52.25, 1e-5, True, None])


def is_plain(*records):
    return plain_among(*records) == len(records)


def event(ts="0", bids="{}", more=""):
    return f'{{"id":"e","ts":{ts},"bids":{bids}{more}}}'.encode()


def test_values_are_read_as_written():
    arrivals, _ = decode(SAMPLES)
    batch, unknown = CANDIDATES.batch(arrivals)
    assert is_plain(*SAMPLES)
    assert arrivals.ids == ["e1", "é", "e3", "e4"]
    times = [1_709_194_500_120, 1_772_612_100_250, 1_798_781_399_000, RECORD_TIME + 3]
    assert (arrivals.time.tolist(), batch.floor.tolist()) == (times, [0, 0, 1250, 0])
    bidders = ["a", "ab", "007", "ab", "k=DE", "k=-7", "k=52.25", "é=true"]
    assert ([CANDIDATES.catalog.ids[at] for at in batch.campaign], unknown) == (bidders, 1)
    assert batch.charge.tolist()[:4] == [2100, 10, 12_000_000, 15_000_000]
    assert arrivals.events[1] == event_from(json.loads(SAMPLES[1]))


def test_names_with_one_checksum_are_told_apart():
    arrivals, _ = decode([event(bids='{"plumless":1}'), event(bids='{"buckeroo":2}')])
    batch, unknown = CANDIDATES.batch(arrivals)
    assert arrivals.events.columns is not None
    assert (batch.charge.tolist(), unknown) == ([1_000_000], 1)


@given(
    st.datetimes(datetime(2000, 1, 2, tzinfo=None), datetime(2099, 12, 30)),  # noqa: DTZ001
    st.integers(-1439, 1439),
    st.dictionaries(st.sampled_from(NAMES[:-1]), st.integers(0, 10**10).map(lambda n: n / 1e7)),
)
def test_any_usual_event_takes_the_short_cut(moment, offset, bids):
    stamp = moment.replace(tzinfo=timezone(timedelta(minutes=offset)))
    for ts in (stamp.isoformat(), stamp.timestamp(), int(stamp.timestamp() * 1000)):
        assert is_plain(
            json.dumps({"id": "é", "ts": ts, "bids": bids}, ensure_ascii=False).encode()
        )


def test_every_date_of_a_leap_cycle_and_none_besides():
    for year in (2000, 2025, 2026, 2027, 2099):
        days = [(month, day) for month in range(14) for day in (0, 1, 28, 29, 30, 31, 32)]
        found = sum(is_plain(event(f'"{year}-{m:02}-{d:02}T00:00:00Z"')) for m, d in days)
        assert found == 12 + 12 + 11 + 11 + 7 + (year == 2000)
    assert decode([event('"2100-03-01T00:00:00Z"')])[0].time[0] == 1000 * int(
        datetime(2100, 3, 1, tzinfo=UTC).timestamp()
    )


def test_amounts_with_seventeen_digits_round_alike():
    rng = random.Random(0)
    assert is_plain(*(event(bids=f'{{"a":{rng.uniform(0, 0.02)!r}}}') for _ in range(2000)))
    for micros in range(200):
        for towards in (0, 1):
            is_plain(event(bids=f'{{"a":{np.nextafter((micros + 0.499999) / 1e6, towards)}}}'))


@pytest.mark.parametrize(
    "record",
    [
        *(
            event(bids=f'{{"a":{amount}}}')
            for amount in [
                "-1",
                "01",
                "1.",
                ".5",
                "1e",
                "1e999",
                "1000000.1",
                "NaN",
                "null",
                "1,",
                "1e-30",
            ]
        ),
        event(bids=f'{{"a":{"9" * 30}}}'),
        event(bids='{"a":1,"a":2}'),
        event(bids='{"\\u0061":1}'),
        event(bids='{"a":"1"}'),
        event(bids="null"),
        event(more=',"bids":{"a":1}'),
        *(event(more=f',"floor":{floor}') for floor in ("-1", "1000001", "null", '"1"')),
        *(
            event(more=f',"attrs":{{"k":{value}}}')
            for value in "-0 7.0 0.50 0.00001 1e1 07 7. tru [7,] [,] [[7]] [7 {} 7]".split()  # noqa: SIM905
        ),
        event(more=',"attrs":{"k":"DE","k":null}'),
        event(more=',"attrs":{"k":[],"k":"DE"}'),
        event(more=',"attrs":{"k":0.12345678901234567}'),
        event(more=',"attrs":{"k":[%s1]}' % ("1," * 100)),
        event(more=',"attrs":{},"attrs":{}'),
        event(more=',"slots":2'),
        event(more=',"user":""'),
        event(more=","),
        event(more=" " * 600_000),
        event("99999999999"),
        event('"2026-03-04T24:00:00Z"'),
        event('"2026-03-04T08:15:00"'),
        event('"2026-03-04T08:15:00.1234567Z"'),
        event() + b"\0" + event(),
        event() + event(),
        event().replace(b'"e"', b'"\xff"'),
        event().replace(b'"e"', b'"%s"' % (b"e" * 257)),
        b"{}",
        b"",
    ],
    ids=lambda record: repr(record[:70]),
)
def test_anything_unusual_is_left_to_the_library(record):
    is_text = b"\xff" not in record  # or else the whole batch is
    assert plain_among(SAMPLES[0], record, SAMPLES[3]) == 2 * is_text


@given(st.dictionaries(st.sampled_from(["k", "é", "other"]), SCALARS | st.lists(SCALARS)))
def test_any_attributes_match_the_same_campaigns(attrs):
    plain_among(json.dumps({"id": "e", "ts": 0, "attrs": attrs}, ensure_ascii=False).encode())


def test_damaged_records_mean_the_same_either_way():
    rng, alphabet, plain = random.Random(0), b' ",:{}[]019.eE+-Z\\\0\t\x0b\xc3ab', 0
    for _ in range(6000):
        record = bytearray(rng.choice(SAMPLES))
        for _ in range(rng.choice([1, 1, 2, 3])):
            at = rng.randrange(len(record))
            record[at : at + rng.choice([0, 1, 1, 4])] = rng.choices(alphabet, k=rng.randrange(2))
        plain += is_plain(bytes(record))
    assert 500 < plain < 3000
    assert [is_plain(SAMPLES[0][:cut]) for cut in range(len(SAMPLES[0]))].count(True) == 0


def test_parts_can_be_cut_reordered_and_joined():
    plain, other = decode(SAMPLES)[0], decode([*SAMPLES, None])[0]
    order = np.array([3, 0, 2])
    results = [
        meaning(joined([first.between(1, 3), second]).take(order))
        for first in (plain, other)
        for second in (plain, other)
    ]
    assert results[0][0] == ["é", "é", "e1"]
    assert all(each == results[0] for each in results)
