from datetime import UTC, datetime

import pytest

from adalloc.errors import InputError
from adalloc.formats.files.calendars import read_calendar
from adalloc.model.calendar import Occasion


def read(tmp_path, text):
    (path := tmp_path / "calendar.toml").write_text(text)
    return read_calendar(path)


def utc(*parts):
    return int(datetime(*parts, tzinfo=UTC).timestamp() * 1000)


def test_dates_are_whole_local_days_and_times_are_exact(tmp_path):
    calendar = read(
        tmp_path,
        """timezone = "Europe/Berlin"
        [[occasions]]
        start = 2026-12-24
        end = 2026-12-26
        factor = 0.5
        [[occasions]]
        start = 2026-07-01T09:00:00
        end = 2026-07-01T15:00:00Z
        note = "the feed was down"
        [[occasions]]
        start = 2026-11-27
        timezone = "America/New_York"
        factor = 3
        """,
    )
    assert calendar.occasions == (
        Occasion(utc(2026, 12, 23, 23), utc(2026, 12, 26, 23), 0.5),
        Occasion(utc(2026, 7, 1, 7), utc(2026, 7, 1, 15), None),
        Occasion(utc(2026, 11, 27, 5), utc(2026, 11, 28, 5), 3),
    )


@pytest.mark.parametrize(
    ("text", "error"),
    [
        (
            "[[occasions]]\nstart = '2026-12-24'",
            "occasion 1, start: write a date .* without quotes",
        ),
        ("[[occasions]]\nfactor = 2", "occasion 1, start: Field required"),
        ("[[occasions]]\nstart = 2026-12-24\nfator = 2", "occasion 1, fator: there is no such"),
        ("[[occasions]]\nstart = 2026-12-24\nfactor = 0", "occasion 1, factor"),
        ("[[occasions]]\nstart = 2026-12-24\nfactor = nan", "occasion 1, factor: write a number"),
        ("[[occasions]]\nstart = 09:00", "occasion 1, start: a time needs its date: .*T09:00:00"),
        ("occasions = [1]", "occasion 1: write each occasion as a table"),
        ("[occasions]\nstart = 2026-12-24", "occasions: write each occasion as a table"),
        ("version = '1'", "version: write the number 1, without quotes"),
        ("version = true", "version: write the number 1"),
        ("[[occasions]]\nstart = 2026-12-24\nend = 2026-12-23", "occasion 1: it needs an end"),
        ("[[occasions]]\nstart = 2026-12-24T10:00:00", "occasion 1: it needs an end"),
        ("[[occasion]]\nstart = 2026-12-24", "occasion: there is no such field"),
        ("timezone = 'Berlin'", "timezone: 'Berlin' is not a time zone"),
        ("version = 2", "upgrade adalloc"),
        ("start,end\n2026-12-24,2026-12-26", "not valid TOML"),
    ],
)
def test_an_error_names_the_file_the_place_and_the_cause(tmp_path, text, error):
    with pytest.raises(InputError, match=f"calendar.toml: .*{error}"):
        read(tmp_path, text)


def test_every_error_is_listed(tmp_path):
    with pytest.raises(InputError) as refusal:
        read(
            tmp_path,
            """version = "1"
            [[occasions]]
            start = 2026-12-24
            end = 2026-12-23
            [[occasions]]
            start = 09:00
            factor = inf
            [[occasions]]
            start = 2026-12-24T10:00:00
            """,
        )
    places = [line.split(": ")[1] for line in str(refusal.value).splitlines()]
    assert places == [
        "version",
        "occasion 1",
        "occasion 2, start",
        "occasion 2, factor",
        "occasion 3",
    ]


def test_a_time_needs_no_seconds(tmp_path):
    calendar = read(tmp_path, "[[occasions]]\nstart = 2026-07-01T09:00\nend = 2026-07-01 09:05Z")
    assert calendar.occasions == (Occasion(utc(2026, 7, 1, 9), utc(2026, 7, 1, 9, 5)),)
