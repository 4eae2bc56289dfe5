"""Serial dates, lists, clicks and CPMs, and files that have no id."""

import json
from datetime import date, datetime

import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from adalloc.errors import AdallocError, InputError
from tests.formats.files.test_exports import events, objects
from tests.formats.files.test_tables import MILLIS
from tests.formats.files.test_workbooks import saved, workbook

EVENING = datetime.fromisoformat("2026-03-04T18:00")


@pytest.mark.parametrize(
    ("cell", "end"),
    [
        ("46085", date(2026, 3, 4)),
        ("46085.00", date(2026, 3, 4)),
        ("46085.75", EVENING),
        ("46085,75", EVENING),
        ("46085.33333", EVENING.replace(hour=8)),
    ],
)
def test_a_serial_date_ends_a_campaign(load, cell, end):
    assert load(f"id;end\na;{cell}\n")[0].end == end


def test_a_whole_end_among_times_may_be_either_end_of_its_day(refusal):
    message = refusal("id,end\na,46085\nb,46085.75\n")
    assert "'46085' is ambiguous: write 2026-03-04 or 2026-03-04 00:00" in message


def test_another_number_is_no_date(refusal):
    assert "'2026' is not a date" in refusal("id,end\na,2026\n")


def test_a_workbook_counts_days_from_its_own_epoch(load):
    book = workbook(Plan=[["id", "end"], ["a", 46085.75]])
    assert load(saved(book), "c.xlsx")[0].end == EVENING
    book.epoch, book["Plan"]["B2"] = CALENDAR_MAC_1904, 44623.75
    assert load(saved(book), "c.xlsx")[0].end == EVENING


@pytest.mark.parametrize(
    "log",
    [
        "id,ts\na,46085.34375\n",
        "id;ts\na;46085,34375\n",
        "id,date,time\na,46085,08:15\n",
        "id,date,time\na,46085,0.34375\n",
        "id,date,time\na,46085.0,0.34375\n",
        objects({"id": "a", "ts": 46085.34375}),
    ],
)
def test_a_log_may_have_serial_dates(write, log):
    assert [time for _, time in events(write("log", log))] == [MILLIS]


def test_serial_dates_are_reported_are_local_and_yield_to_a_format(write, caplog):
    log = write("log", "id,ts\na,46085.34375\n")
    assert events(log, time_zone="Europe/Berlin")[0][1] == MILLIS - 3_600_000
    assert "is read as a spreadsheet's date, 2026-03-04 08:15:00" in caplog.text
    assert events(log, time_format="%s")[0][1] // 1000 == 46085


def test_seconds_that_outgrow_the_serial_dates_are_refused(write):
    with pytest.raises(InputError, match="log:3: '60000' is not a spreadsheet's count of days"):
        events(write("log", "id,ts\na,59999\nb,60000\n"))


@pytest.mark.parametrize(
    ("log", "settings"),
    [
        ('id,ts,tags,city\na,1,"news, sport,","Paris, TX"\n', {"lists": "tags"}),
        (
            'id,ts,T,city\na,1,"news,sport","Paris, TX"\n',
            {"lists": "T", "fields": "attrs.tags=T"},
        ),
        (
            objects({"id": "a", "ts": 1, "attrs": {"tags": "news,sport", "city": "Paris, TX"}}),
            {"lists": "tags"},
        ),
    ],
)
def test_only_the_lists_named_are_split_at_commas(write, log, settings):
    [(event, _)] = events(write("log", log), **settings)
    assert event.attrs == {"tags": ("news", "sport"), "city": "Paris, TX"}


def test_a_list_that_the_log_lacks_is_reported(write, caplog):
    events(write("log", "id,ts,tags\na,1,x\n"), lists="tag")
    assert "no 'tag' to read as a list; they have 'tags'" in caplog.text


def clicked(found):
    return [event.outcome.clicked if event.outcome else () for event, _ in found]


@pytest.mark.parametrize("is_json", [False, True])
def test_a_click_column_is_an_outcome_and_no_attribute(write, is_json):
    cells = [1, 0, True, "no", None, 2, 0.0]
    rows = [{"id": f"e{at}", "ts": 1, "hit": each} for at, each in enumerate(cells)]
    table = "id,ts,hit\n" + "".join(f"{row['id']},1,{json.dumps(row['hit'])}\n" for row in rows)
    found = events(write("log", objects(*rows) if is_json else table), fields="click=hit")
    assert clicked(found) == [("*",), (), ("*",), (), (), ("*",), ()]
    assert not any(event.attrs for event, _ in found)


def test_a_click_beside_a_bid_is_that_campaigns_and_bids_may_be_cpms(write):
    log = write("log", "id,ts,campaign,price,click\ne,1,a,2.1,0\ne,1,b,3,1\n")
    found = events(log, fields="click=click,bid_cpm=price")
    assert (clicked(found), found[0][0].bids) == ([("b",)], {"a": 0.0021, "b": 0.003})


def test_a_click_that_is_neither_yes_nor_no_is_a_bad_line(write):
    with pytest.raises(InputError, match="log:2: click '-1' is not 0 or 1"):
        events(write("log", "id,ts,click\na,1,-1\n"), fields="click=click")


def test_a_cpm_floor_is_for_a_thousand(write):
    log = write("log", "id,ts,floor\na,1,$2.10\nb,1,\n")
    assert [event.floor for event, _ in events(log, fields="floor_cpm=floor")] == [0.0021, None]
    with pytest.raises(AdallocError, match="and once"):
        events(log, fields="floor_cpm=floor,floor=floor")


@pytest.mark.parametrize("more", ["Campaign Status", "ID\tLocation", "Start Date"])
def test_a_google_ads_editor_file_is_refused_for_what_it_is(refusal, more):
    headers = f"Campaign\tCampaign Type\tBudget\tAd Group\tMax CPC\tKeyword\t{more}\n"
    content = headers + "Shoes\tSearch\t20\t\t\t\t\nShoes\t\t\tBoots\t0.5\tboots\t\n"
    assert "looks like an export of Google Ads Editor" in refusal(content.encode("utf-16"))


def test_a_header_that_lacks_only_an_id_is_not_called_missing(refusal):
    message = refusal("Plan\nCampaign;Budget\nShoes;5\n")
    assert "row 2: the header has no id column; it has 'Campaign', 'Budget'" in message
