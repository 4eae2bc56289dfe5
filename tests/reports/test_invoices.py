import csv
import io
from datetime import date
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from adalloc.model.periods import DAY
from adalloc.reports.changes import ChangeRow
from adalloc.reports.invoices import in_cents, make_invoices
from adalloc.reports.manifest import LostRange
from adalloc.reports.penalties import shortfalls
from adalloc.settings import load_settings
from tests.support.commands import adalloc
from tests.support.facts import add, at, decision, writing

WHO = "<b>=acme"


def won(offset, campaign, price_micros, time, advertiser_day):
    shared = {"advertiser": WHO, "advertiser_day": advertiser_day}
    return decision(offset, campaign, price_micros, at(time), time[:10], **shared)


def change(number, time, kind, **fields):
    return ChangeRow(id=number, ts=at(time), kind=kind, **({"record": WHO} | fields))


@pytest.fixture
def books(tmp_path):
    """The advertiser is in Tokyo, and its campaigns in UTC. It is prepaid from June."""
    prepaid = {"timezone": "Asia/Tokyo", "is_prepaid": True, "billed_micros": 2_004_000}
    changes = [
        change(1, "2026-05-01T00:00", "advertiser", timezone="Asia/Tokyo"),
        change(2, "2026-05-31T15:30", "credit", reference="=r1", amount_micros=10_000_000),
        change(3, "2026-05-31T15:31", "advertiser", **prepaid),
        change(4, "2026-06-20T00:00", "credit", reference="=r1", amount_micros=10_000_000),
        change(5, "2026-06-21T00:00", "credit", reference="r2", amount_micros=-1_000_000),
    ]
    decisions = [won(0, "a", 2_004_000, "2026-05-31T14:00", "2026-05-31")]
    decisions += [won(n, f"c{n}", 1_004_000, "2026-05-31T16:00", "2026-06-01") for n in (1, 2, 3)]
    decisions += [won(4, "a", 500_000, "2026-06-30T16:00", "2026-07-01")]
    with writing(tmp_path) as writer:
        add(writer, decisions, changes=changes)
        writer.manifest.notice_hours = 24
        writer.commit()
        yield writer


def ask(books, *words, month="2026-06"):
    return adalloc("invoice", "--month", month, "--facts", books.storage.place, *words)


def test_a_statement_is_on_the_advertisers_clock_and_carries_its_balance(books):
    may, june, july = (ask(books, "--json", month=f"2026-0{n}").json["invoices"][0] for n in "567")
    assert [each["total_micros"] for each in (may, june, july)] == [2_004_000, 3_012_000, 500_000]
    assert [(each["day"], each["amount_cents"]) for each in june["credits"]] == [
        ("2026-06-01", 1000),
        ("2026-06-21", -100),
    ]
    assert [line["amount_cents"] for line in june["lines"]] == [101, 100, 100]
    assert (june["opening_micros"], june["closing_micros"]) == (-2_004_000, 3_984_000)
    assert (june["opening_cents"], june["total_cents"], june["closing_cents"]) == (-200, 301, 399)
    assert july["opening_cents"] == june["closing_cents"]
    assert (may["prepaid_balance_micros"], june["prepaid_balance_micros"]) == (None, 5_988_000)


def test_every_form_has_the_same_cents_and_keeps_text_as_text(books):
    rows = list(csv.DictReader(io.StringIO(ask(books, "--csv", "-").out)))
    amounts = {kind: sum(Decimal(r["amount"]) for r in rows if r["kind"] == kind)
               for kind in ("opening", "credit", "charge", "total", "closing")}  # fmt: skip
    assert list(map(str, amounts.values())) == ["-2.00", "9.00", "3.01", "3.01", "3.99"]
    assert rows[1]["reference"] == "'=r1"
    page, shown = ask(books, "--html", "-").out, ask(books).out
    assert "&lt;b&gt;=acme" in page
    assert "<b>" not in page
    for words in ("1.01", "3.01", "3.99", "Not final"):
        assert words in page
        assert words in shown


def test_a_month_is_final_once_no_notice_can_come_and_never_with_a_gap(books):
    settings = load_settings(facts=books.storage.place)

    def state(complete_to, *gaps):
        books.manifest.complete_to, books.manifest.gaps = at(complete_to), list(gaps)
        books.commit()
        (invoice,) = make_invoices(settings, "2026-06").invoices
        flags = "is_final", "notices_may_come", "purchases_may_come", "has_gap"
        return [name for name in flags if getattr(invoice, name)]

    assert state("2026-07-02T23:59") == ["notices_may_come", "purchases_may_come"]
    assert state("2026-07-03T00:00") == ["is_final", "purchases_may_come"]
    assert state("2026-07-10T00:00") == ["is_final"]
    lost = LostRange("charges", 0, at("2026-07-01T09:00"), at("2026-07-01T10:00"))
    assert state("2026-08-01T00:00", lost) == ["has_gap"]
    assert "records of charges were lost" in ask(books, "--final").err
    earlier = LostRange("decisions", 0, 0, at("2026-05-01T00:00"))
    assert state("2026-08-01T00:00", earlier) == ["is_final"]
    assert "the balances may be wrong" in ask(books, "--final").out


def test_a_wrong_month_or_advertiser_is_named(books):
    assert "'2026-13' is not a month" in ask(books, month="2026-13").err
    assert "no advertiser 'acne'" in ask(books, "--advertiser", "acne").err
    assert ask(books, "--json", month="2026-04").json["invoices"] == []


@given(st.lists(st.integers(-(10**9), 10**9), max_size=20))
def test_lines_add_up_to_the_total_in_cents(amounts):
    cents = in_cents(amounts)
    assert abs(sum(cents) * 10_000 - sum(amounts)) <= 5000
    assert all(abs(c * 10_000 - a) < 10_000 for c, a in zip(cents, amounts, strict=True))


FIRST = at("2026-06-01T00:00")  # a Monday
ENDS = {"total_impressions": 25, "flight_end": FIRST + 3 * DAY}


@pytest.mark.parametrize(
    ("edits", "short"),
    [
        ({0: {"daily_impressions": 10}}, {1: 6, 3: 10, 4: 10}),
        ({0: {"daily_impressions": 10, "weekdays": [0, 1, 3]}}, {1: 6, 4: 10}),
        ({0.6: {"daily_impressions": 10}, 3.5: {"daily_impressions": 7}}, {3: 10, 4: 7}),
        ({0: {"daily_impressions": 10}, 2.1: {"is_paused": True}}, {1: 6}),
        ({0: {"daily_impressions": 10, "total_impressions": 23}}, {1: 6, 3: 3}),
        ({0: ENDS}, {3: 11}),
        ({0: ENDS | {"daily_impressions": 6}}, {3: 4}),
        ({0: ENDS, 1: {"flight_end": FIRST + 9 * DAY}}, {}),
        ({0: ENDS, 3.5: {"flight_end": FIRST + 4 * DAY}}, {3: 11}),
        ({0: ENDS | {"flight_end": FIRST + DAY // 2}, 0.7: None}, {1: 21}),
        ({0: ENDS, 1: None}, {}),
        ({0: {"total_impressions": 25}}, {}),
    ],
)
def test_a_shortfall_is_owed_once_by_the_terms_of_its_time(edits, short):
    """Edits are by days since the first, and None removes the campaign."""
    terms, versions = {"penalty_micros": 2000, "timezone": "UTC"}, []
    for days, edit in edits.items():
        terms = terms | edit if edit else {"is_removed": True}
        ts = FIRST + round(days * DAY)
        versions.append(ChangeRow(id=ts, ts=ts, kind="campaign", record="a", **terms))
    delivered = {date(2026, 6, 1): 4, date(2026, 6, 2): 10}
    found = list(shortfalls(versions, delivered, since=FIRST, until=FIRST + 4 * DAY + 1))
    assert {each.day.day: each.impressions for each in found} == short
    assert sum(each.penalty_micros for each in found) == 2000 * sum(short.values())
