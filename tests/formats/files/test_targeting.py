import re

import pytest

from adalloc.formats.files.targeting import read_targeting, targeting_text
from adalloc.model.campaign import Targeting

TEXT = "country=DE|FR; device!=tv; hours=9-12; weekdays=mon-fri"
OFFICE = Targeting(
    include={"country": ("DE", "FR")},
    exclude={"device": ("tv",)},
    hours=(9, 10, 11),
    weekdays=(0, 1, 2, 3, 4),
)


@pytest.mark.parametrize(
    "written",
    [
        TEXT,
        " country = DE, FR\ndevice != tv; Hours=09:00–12:00; weekdays=Monday-Friday;",
        "country=DE|FR; device!=tv; hours!=12-9; weekdays!=sat|sun",
        '{"country": ["DE", "FR"], "exclude": {"device": "tv"}, "hours": "9-12", '
        '"weekdays": ["mon-thu", "fri"]}',
        OFFICE.model_dump(mode="json"),
    ],
)
def test_text_and_tables_say_the_same(written):
    assert read_targeting(written) == OFFICE


def test_targeting_is_written_as_a_person_would():
    assert targeting_text(OFFICE) == TEXT


def test_ranges_wrap_around_midnight_and_the_weekend():
    targeting = read_targeting("hours=22-2|12; weekdays=sat-mon")
    assert (targeting.hours, targeting.weekdays) == ((22, 23, 0, 1, 12), (5, 6, 0))


def test_quotes_keep_syntax_as_text():
    targeting = read_targeting('city="Washington, DC"|"a=b;c"; "hours"=9-17')
    assert targeting == Targeting(include={"city": ("Washington, DC", "a=b;c"), "hours": ("9-17",)})


def test_numbers_and_booleans_become_the_text_that_events_compare_as():
    assert read_targeting('{"a": [7, 7.0, 1.50, true]}').include == {"a": ("7", "7", "1.5", "true")}


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        ("DE", "not of the form name=value"),
        ("age>=18", "not of the form name=value"),
        ("country=", "'country' leaves no value to match"),
        ({"country": []}, "'country' leaves no value to match"),
        ("hours!=0-24", "'hours' leaves no value to match"),
        ("country=DE, device=tv", "put ; between clauses"),
        ("country=DE; country=FR", "given twice"),
        ("hours=9:30-17", "whole hours"),
        ("hours=9-9", "whole hours"),
        ("hours=24", "from 0 to 23"),
        ("hour=9-17", "did you mean hours?"),
        ("weekdays=1-5", "not a weekday"),
        ({"weekdays": [7]}, "weekdays run from 0 to 6"),
        ({"exlude": {"device": "tv"}}, "'exlude' must be a value or a list"),
        ({"exclude": ["tv"]}, "exclude must be a table"),
        ('{"country": ', "not valid JSON"),
        (5, "neither a table nor text"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(written, cause):
    with pytest.raises(ValueError, match=re.escape(cause)):
        read_targeting(written)
