import gzip
import io
import json
from datetime import UTC, datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from adalloc.errors import InputError
from adalloc.formats.files.logs import Problems, read_log, read_records

TIME = datetime(2026, 3, 4, 8, 15, tzinfo=UTC)
MILLIS = (20_516 * 86_400 + 8 * 3600 + 15 * 60) * 1000
EXPECTED = [
    ("007", MILLIS, {"a": 0.002, "b": 0.0035}, {"country": "DE", "tags": ("x", "y")}, "12"),
    ("8", MILLIS, {}, {"country": "FR"}, None),
]


def read(path, **options):
    problems = Problems()
    events = [
        (event.id, time, event.bids, event.attrs, event.user)
        for chunk in read_log([path], problems=problems, **options)
        for event, time in zip(chunk.events, chunk.time.tolist(), strict=True)
    ]
    return events, problems.examples


def parquet(**columns):
    file = io.BytesIO()
    pq.write_table(pa.table(columns), file)
    return file.getvalue()


def two_events(ts, **columns):
    return parquet(id=["007", "8"], ts=ts, user_id=[12, None], **columns)


ATTRS = [{"country": "DE", "tags": ["x", "y"]}, {"country": "FR"}]
PER_BID = f"""Event ID,Timestamp,User ID,campaign,bid,country,tags
007,2026-03-04T09:15:00+01:00,12,a,0.002,DE,x|y
8,{MILLIS},,,,FR,
007,,,b,0.0035,,
"""
SAME = {
    "row per bid": PER_BID,
    "row per bid, titled and packed": gzip.compress(f"Bids\n\n{PER_BID},,,\n".encode("utf-16")),
    "column per campaign": f"""id;ts;user;bids.a;bids.b;attrs.country;tags
007;2026-03-04 08:15:00 UTC;12;0,002;0,0035;DE;x|y
8;{MILLIS // 1000};;;;FR;
""",
    "tables in cells": f"""id\tts\tuser\tbids\tattrs
007\t{MILLIS}\t12\ta=0.002; b=0.0035\t{json.dumps(ATTRS[0])}
8\t{MILLIS}\t\t{{}}\t"{{""country"": ""FR""}}"
""",
    "parquet structs": two_events([TIME] * 2, bids=[{"a": 0.002, "b": 0.0035}, {}], attrs=ATTRS),
    "parquet map": two_events(
        pa.array([MILLIS * 10**6 + 1] * 2, pa.timestamp("ns")),
        bids=pa.array([[("a", 0.002), ("b", 0.0035)], []], pa.map_(pa.string(), pa.float64())),
        country=[b"DE", b"FR"],
        tags=[["x", "y"], None],
    ),
    "parquet list, packed": gzip.compress(
        two_events(
            pa.array([MILLIS] * 2, pa.timestamp("ms", "Asia/Tokyo")),
            bids=[[{"bid": 0.002, "campaign": "a"}, {"bid": 0.0035, "campaign": "b"}], []],
            attrs=ATTRS,
        )
    ),
    "parquet row per bid": parquet(
        id=["007", "007", "8"],
        ts=[MILLIS] * 3,
        user=["12", "12", None],
        campaign=["a", "b", None],
        bid=[Decimal("0.002"), Decimal("0.0035"), None],
        attrs=[ATTRS[0], *ATTRS],
    ),
}


@pytest.mark.parametrize("layout", SAME)
def test_every_layout_gives_the_same_events(write, layout):
    path, steps = write("log", SAME[layout]), []
    assert read(path, progress=steps.append) == (EXPECTED, [])
    assert sum(steps) == path.stat().st_size


def test_a_row_with_no_bids_is_left_to_targeting(write):
    events, _ = read(write("log", "id,ts,bids,keyword\na,1,,boots\n"))
    assert events == [("a", 1000, None, {"keyword": "boots"}, None)]


def test_each_bad_row_is_located_and_spoils_no_other(write):
    rows = [b"id,ts,floor", b'"a,1,0', b"b,1", b"c,1,0,5", b"\xe9\xe8\xe7,1,0", b"d,1,inf"]
    rows += [b"e,1.77261E+12,0", b"f,noon,0", b"g,1,0"]
    events, problems = read(write("log.csv", b"\n".join(rows)))
    assert [event[0] for event in events] == ["g"]
    assert problems == [
        "log.csv:2: not a row of CSV: unexpected end of data",
        "log.csv:3: the row has 2 cells, and the header has 3",
        "log.csv:4: the row has 4 cells, and the header has 3",
        "log.csv:5: the row is not UTF-8: save the log as UTF-8",
        "log.csv:6: 'inf' is not a price",
        "log.csv:7: '1.77261E+12' looks like a long number that a spreadsheet shortened: "
        "format the column as text and enter it again",
        "log.csv:8: ts 'noon' is neither RFC 3339 nor Unix time, nor a date in another known form",
    ]


def test_one_date_shows_whether_the_day_comes_first(write):
    log = "id,ts\na,04.03.2026 08:15\nb,4 Mar 2026 8:15 AM\nc,3/4/26 8:15\nd,3/14/26 8:15\n"
    events, _ = read(write("log", log))
    assert [event[1] for event in events] == [MILLIS] * 3 + [MILLIS + 10 * 86_400_000]


def test_one_bad_bid_leaves_its_whole_event_out(write):
    log = "id,ts,campaign,bid\na,1,x,1\na,1,y,-1\na,1,z,1\nb,1,x,1\nb,1,x,2\nc,1,x,\nd,1,x,1\n"
    assert read(write("log", log)) == (
        [("d", 1000, {"x": 1}, None, None)],
        [
            "log:3: '-1' is not a price; event 'a' is left out",
            "log:6: campaign 'x' bids twice; event 'b' is left out",
            "log:7: a bid needs both a campaign and an amount; event 'c' is left out",
        ],
    )


def test_an_events_bids_stay_together_across_chunks(write):
    ids = [n // 3 for n in range(15_000)]
    path = write("log", parquet(id=ids, ts=ids, campaign=[1, 2, 3] * 5000, bid=[0.5] * 15_000))
    bids = {"1": 0.5, "2": 0.5, "3": 0.5}
    assert read(path) == ([(str(n), n * 1000, bids, None, None) for n in range(5000)], [])


def test_rows_are_published_as_json_even_without_a_time(write):
    problems = Problems()
    [records] = read_records([write("log", "id,floor,os\na,0.5,iOS\nb,x,\n")], problems=problems)
    assert list(map(json.loads, records)) == [{"id": "a", "floor": 0.5, "attrs": {"os": "iOS"}}]
    assert problems.examples == ["log:3: 'x' is not a number"]


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("a,1\n", {}, "has no header row"),
        ("id,when\na,1\n", {}, "has no time column; it has id, when: give --fields ts=NAME"),
        ("ts,campaign,bid\n1,a,1\n", {}, "has a row per bid, but no id"),
        ("id,ts,os,os\n", {}, "2 columns are named 'os'"),
        ("id,ts\na,3/4/26 8:15\n", {}, "log.csv:2: ts '3/4/26 8:15' is ambiguous.*--time-format"),
        ("id,ts\na,2026030408\n", {}, "looks like a date and an hour"),
        ("timestamp,time\n1,1\n", {}, "'timestamp' and 'time' both give ts"),
        ("id,ts,campaign,amount\na,1,b,1\n", {}, "needs both a campaign and a bid column"),
        ("id,ts\n", {"format": "openrtb"}, "OpenRTB requests must be JSON"),
    ],
)
def test_a_header_that_cannot_be_used_is_an_error(write, content, options, cause):
    with pytest.raises(InputError, match=cause):
        read(write("log.csv", content), **options)
