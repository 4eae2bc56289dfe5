"""Logs shaped as other systems write them. All hold the same two impressions."""

import bz2
import json
import tarfile
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path

import pytest

from adalloc.errors import InputError
from adalloc.formats.files.logs import Problems, read_log, read_records
from adalloc.formats.files.output import replacing
from adalloc.settings import load_settings
from tests.formats.files.test_tables import MILLIS, parquet

TIME = datetime(2026, 3, 4, 8, 15, tzinfo=UTC)


def events(*paths, **settings):
    chunks = read_log(paths, settings=load_settings(**settings))
    return [pair for each in chunks for pair in zip(each.events, each.time.tolist(), strict=True)]


def objects(*each):
    return "".join(json.dumps(one) + "\n" for one in each)


AGENT = '"-" "Mozilla/5.0 (X11; Linux)"'
EXPORTS = {
    "headerless, packed, in local time": (
        bz2.compress(
            b'a1\t20260304161500000\t7\t"Mozilla" 4,0\tDE\t300\n'
            b'a2\t20260304161500000\tnull\t\tNA\t1\n'
        ),
        {"columns": "id,ts,user,agent,country", "time_zone": "Asia/Shanghai"},
    ),
    "hive text": (f"{MILLIS}\x017\x01DE\n{MILLIS}\x01\\N\x01NA\n", {"columns": "ts,user,country"}),
    "renamed header": ("Zeit,Wer,Land\n20260304081500,7,DE\n20260304081500,,NA\n",
        {"columns": "ts,user,country"}),
    "pandas": (f",timestamp,user_id,country\n0,{TIME},7,DE\n1,{TIME},NaN,NA\n", {}),
    "pandas parquet": (parquet(ts=[TIME] * 2, user=[7, float("nan")], country=["DE", "NA"]), {}),
    "parquet in utc, whatever the zone given": (
        parquet(ts=[TIME] * 2, user=[Decimal(7), None], geo=[{"c": "DE"}, {"c": "NA"}]),
        {"time_zone": "Asia/Tokyo", "fields": "attrs.country=geo.c"},
    ),
    "bigquery": (
        objects(
            {"event_timestamp": str(MILLIS * 1000), "user_pseudo_id": "7", "country": "DE"},
            {"event_timestamp": str(MILLIS * 1000), "country": "NA"},
        ),
        {},
    ),
    "mongodb": (
        objects(
            {"_id": {"$oid": "a"}, "ts": {"$date": str(TIME)}, "user": {"id": 7}, "country": "DE"},
            {"_id": {"$oid": "b"}, "ts": {"$date": str(TIME)}, "country": "NA"},
        ),
        {},
    ),
    "snowflake": (
        'EVENT_ID,EVENT_TIME,USER_ID,ATTRS\na,2026-03-04 00:15:00.000 -0800,7,"{\n'
        '  ""country"": ""DE"",\n  ""n"": 1\n}"\n'
        'b,2026-03-04 08:15:00.000 Z,\\\\N,"{\n  ""country"": ""NA""\n}"\n',
        {},
    ),
    "spark": (
        f'id,ts,user,attrs\na,{MILLIS},7,"{{\\"country\\":\\"DE\\",\\"n\\":1}}"\n'
        f'b,{MILLIS},"","{{\\"country\\":\\"NA\\"}}"\n',
        {},
    ),
    "psql": (
        " id | created_at | uid | country\n----+------------+-----+----\n"
        " 1 | 2026-03-04 08:15:00+00 | 7 | DE\n 2 | 2026-03-04 09:15:00+01 | | NA\n(2 rows)\n",
        {},
    ),
    "date and time apart": (
        "Date,Time,User,country,campaign_id\n2026-03-04,08:15,7,DE,x\n4 Mar 2026,8:15 AM,-,NA,y\n",
        {},
    ),
    "mapped, day first": (
        "When;id;Who;Land\n04/03/2026 08:15;1;7;DE\n04/03/2026 08:15;2;N/A;NA\n",
        {"fields": "ts=When,user=Who,attrs.country=Land", "time_format": "%d/%m/%Y %H:%M"},
    ),
    "cloudfront": (
        "#Version: 1.0\n#Fields: date time user country\n"
        "2026-03-04\t08:15:00\t7\tDE\n2026-03-04\t08:15:00\t-\tNA\n",
        {},
    ),
    "iis, restarted": (
        "#Software: IIS\n#Fields: date time user country\n2026-03-04 08:15:00 7 DE\n"
        "#Software: IIS\n#Fields: date time user country\n2026-03-04 08:15:00 - NA\n",
        {},
    ),
    "carets": ("Time^UserId^country\n2026-03-04-08:15:00^7^DE\n20260304_081500^[NULL]^NA\n", {}),
    "dot net and protobuf": (
        objects(
            {"ts": f"/Date({MILLIS}+0100)/", "user": 7, "country": "DE"},
            {"ts": {"seconds": MILLIS // 1000, "nanos": 0}, "country": "NA"},
        ),
        {},
    ),
    "nginx": (
        f'10.0.0.1 - - [04/Mar/2026:08:15:00 +0000] "GET /ad?u=7&c=DE HTTP/1.1" 200 5 {AGENT}\n'
        f'10.0.0.2 - - [04/Mar/2026:09:15:00 +0100] "GET /ad?c=NA HTTP/1.1" 200 5 {AGENT}\n',
        {"fields": "user=query.u,attrs.country=query.c"},
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", EXPORTS)
def test_every_export_gives_the_same_impressions(write, name):
    content, settings = EXPORTS[name]
    found = events(write("log", content), **settings)
    assert [(time, each.user, each.attrs["country"]) for each, time in found] == [
        (MILLIS, "7", "DE"),
        (MILLIS, None, "NA"),
    ]
    assert found[0][0].id != found[1][0].id


@pytest.mark.parametrize("cell", ["a|b c", '{a,""b c""}', '[""a"", ""b c""]'])
def test_a_cell_may_hold_a_list(write, cell):
    [(event, _)] = events(write("log", f'ts,tags,os\n1,"{cell}",NULL\n'))
    assert event.attrs == {"tags": ("a", "b c")}


def test_a_date_alone_or_with_an_hour_is_not_unix_time(write):
    assert events(write("day", objects({"id": "a", "ts": 20260304})))[0][1] == MILLIS - 29_700_000
    assert events(write("hour", "date,hour\n20260304,8\n"))[0][1] == MILLIS - 900_000


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("ts\n260304081500\n", "give --time-format %y%m%d%H%M%S"),
        ("ts\n177261210000\n", "have lost a digit"),
        ("ts\n2461103.84375\n", "a Julian day"),
        ("#Fields: ts a b\n1 x y\n#Fields: ts b a\n2 y x\n", "log:3: the columns change"),
        (tarfile.TarInfo("a.csv").tobuf() + b"id,ts\na,1\n", "packed with tar"),
    ],
    ids=["short year", "short milliseconds", "julian", "new columns", "tar"],
)
def test_what_would_be_misread_is_refused_with_the_cause(write, content, cause):
    with pytest.raises(InputError, match=cause):
        events(write("log", content))


def test_json_whose_times_are_not_found_lists_its_fields(write, caplog):
    log = write("log", objects({"payload": {"ts": 1}}))
    assert not list(read_log(log, problems=Problems()))
    assert "it has payload.ts" in caplog.text
    assert events(log, fields="ts=payload.ts")[0][1] == 1000


def test_json_may_have_an_object_per_bid(write):
    bids = ({"id": 1, "ts": 1, "campaign": name, "bid": 0.5} for name in "ab")
    assert [each.bids for each, _ in events(write("log", objects(*bids)))] == [{"a": 0.5, "b": 0.5}]


def test_a_bad_first_row_leaves_out_all_the_bids_of_its_event(write):
    problems = Problems()
    log = write("log", "id,ts,floor,campaign,bid\ne,1,x,a,1\ne,1,0,b,1\n")
    assert list(read_log(log, problems=problems)) == []
    assert problems.examples == ["log:2: 'x' is not a number; event 'e' is left out"]


def test_numbered_rows_have_the_same_ids_only_in_the_same_log(write):
    def ids(name, content):
        return {each.id for each, _ in events(write(name, content))}

    assert ids("a", "ts\n1\n2\n") == ids("a", "ts\n1\n2\n")
    assert len(ids("a", "ts\n1\n2\n") | ids("b", "ts\n1\n2\n") | ids("a", "ts\n2\n3\n")) == 6


def test_what_is_fed_names_its_user_as_workers_are_keyed(write):
    log = write("log", objects({"id": "a", "user_id": "u", "bids": {}}))
    assert list(read_records([log], problems=Problems())) == [[b'{"id":"a","bids":{},"user":"u"}']]


def test_a_first_row_that_expands_too_far_is_only_a_bad_line(write):
    wide = {"ts": 1, 1000 * "k": dict.fromkeys(map(str, range(200)), 1)}
    problems = Problems()
    [read] = read_log(write("log", objects(wide, {"ts": 1})), problems=problems)
    assert (len(read), problems.examples[0][:6]) == (1, "log:1:")


def test_a_column_that_may_be_a_floor_is_pointed_out(write, caplog):
    events(write("log", "ts,Floor price\n1,2\n"))
    assert "give --fields floor=Floor price" in caplog.text


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"fields": "user=who"}, "log has no 'who' to give user; it has id, ts"),
        ({"fields": "who=user"}, "write adalloc's name first"),
        ({"columns": "id,ts,os"}, "log has 2 columns, but --columns names 3"),
        ({"time_format": "%Y"}, "log:2: ts '1' is not of the form %Y"),
    ],
)
def test_a_setting_that_does_not_fit_is_an_error(write, settings, cause):
    with pytest.raises(InputError, match=cause):
        events(write("log", "id,ts\na,1\n"), **settings)


@pytest.fixture
def tree(write):
    for folder in ("t/country=DE", "t/country=A%2FB", "t/_temporary"):
        Path(folder).mkdir(parents=True)
    write("t/country=DE/part-0", parquet(id=["a"], ts=[1]))
    write("t/country=A%2FB/part-0", objects({"id": "b", "ts": 2, "attrs": {}}))
    for junk in ("_SUCCESS", "country=DE/.part-0.crc", "_temporary/part-0"):
        write(f"t/{junk}", "junk")


@pytest.mark.parametrize("name", ["t", "t/*", "t/**/part-*"])
def test_a_tree_gives_its_parts_and_their_folders_attributes(tree, name):
    assert [(each.id, each.attrs) for each, _ in events(name)] == [
        ("a", {"country": "DE"}),
        ("b", {"country": "A/B"}),
    ]


def test_a_part_cannot_be_overwritten_by_an_output(tree):
    with pytest.raises(InputError, match="is an input too"):
        replacing(Path("t/country=DE/part-0"), [Path("t")]).__enter__()


def test_a_table_with_a_journal_is_not_read_as_its_files(tree):
    Path("t/_delta_log").mkdir()
    with pytest.raises(InputError, match="t is a Delta Lake table"):
        events("t")
