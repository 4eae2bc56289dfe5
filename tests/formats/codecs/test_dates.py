import pytest

from adalloc.formats.codecs.dates import Dates


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2026-03-04", "2026-03-04"),
        ("2026/3/4", "2026-03-04"),
        ("04.03.2026", "2026-03-04"),
        ("14/03/2026", "2026-03-14"),
        ("3/14/26", "2026-03-14"),
        ("3/3/2026", "2026-03-03"),
        ("4-Mar-26", "2026-03-04"),
        ("Wednesday, March 4, 2026", "2026-03-04"),
        ("2026-03-04 00:00", "2026-03-04T00:00:00"),
        ("2026-03-04T18:00+05:30", "2026-03-04T18:00:00+05:30"),
        ("3/14/2026 12:30 AM", "2026-03-14T00:30:00"),
        ("3/14/2026 2:30:15 pm", "2026-03-14T14:30:15"),
        ("Mar  4 2026  8:15:00:123PM", "2026-03-04T20:15:00.123000"),
        ("Mar 4, 2026 @ 08:15:00.000", "2026-03-04T08:15:00"),
        ("March 4th, 2026 at 8:15 p.m. UTC+1", "2026-03-04T20:15:00+01:00"),
        ("2026-03-04-08.15.00.500000", "2026-03-04T08:15:00.500000"),
        ("2026年3月4日 08:15", "2026-03-04T08:15:00"),
        ("4.3.2026 9:00 UTC", "2026-03-04T09:00:00+00:00"),
    ],
)
def test_a_date_with_one_reading_needs_no_context(text, expected):
    assert Dates().read(text).isoformat() == expected


@pytest.mark.parametrize(("other", "month"), [("31/03/2026", 4), ("03/31/2026 9:00", 3)])
def test_another_date_shows_whether_the_day_comes_first(other, month):
    assert Dates([other]).read("03/04/2026").month == month


@pytest.mark.parametrize("others", [[], ["2026-03-31", "31.3.2026"], ["31/3/2026", "3/31/2026"]])
def test_without_such_a_date_the_order_is_ambiguous(others):
    with pytest.raises(ValueError, match="ambiguous: write 2026-03-04 or 2026-04-03"):
        Dates(others).read("03/04/2026")


@pytest.mark.parametrize("value", ["2026-02-30", "46085", 46085, "soon", "4.3.2026 25:00"])
def test_anything_else_is_refused(value):
    with pytest.raises(ValueError, match=r"is not a date|no valid time"):
        Dates().read(value)
