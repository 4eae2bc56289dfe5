"""Records that are within the limit on bytes, and would grow far past it as they are read."""

import tracemalloc

import pytest

from adalloc.formats.codecs import make_codec
from tests.support.events import event, records

MEGABYTE = 1 << 20
FIELDS = {str(number): 1 for number in range(990)}
LONG = "k" * 100_000


def decode(*events):
    codec = make_codec()
    codec.expects_few = True
    return codec.decode(records(events))


@pytest.fixture
def traced():
    tracemalloc.start()
    yield tracemalloc.get_traced_memory
    tracemalloc.stop()


@pytest.mark.parametrize(
    "nested",
    [
        {LONG: FIELDS},
        {"a": {LONG: {"b": FIELDS}}},
        {LONG: [{name: 1} for name in FIELDS]},
        {LONG: {name: {} for name in FIELDS}},
        {f"{at}{'k' * 200}": dict.fromkeys("abcdefghij") for at in range(1000)},
    ],
    ids=["object", "deep", "list", "empty objects", "many names"],
)
def test_names_that_flattening_would_copy_too_often_make_a_record_invalid(nested, traced):
    arrivals, [(index, reason)] = decode(event("bad", **nested), event("good", geo={"a": 1}))
    assert (arrivals.ids, index) == (["good"], 0)
    assert reason.startswith("flattening would add over 131,072 characters")
    assert traced()[1] < 5 * MEGABYTE


def test_wide_events_and_long_lists_are_flattened_whole():
    name = "context_of_the_page" * 5
    wide, listed = event("wide", **{name: FIELDS}), event("listed", **{name: [{"a": 1}] * 5000})
    first, second = decode(wide, listed)[0].events
    assert first.attrs == {f"{name}.{each}": 1 for each in FIELDS}
    assert second.attrs == {f"{name}.a": (1,) * 5000}


def test_slots_may_not_repeat_large_attributes_too_often():
    arrivals, [(index, reason)] = decode(
        event("many", attrs={"page": LONG}, slots=11), event("few", attrs={"page": LONG}, slots=10)
    )
    assert (arrivals.ids, index) == ([f"few:{slot}" for slot in range(1, 11)], 0)
    assert reason.startswith("each of 11 slots repeats 100,028 bytes of attributes and terms")


def test_a_stream_of_long_names_is_not_remembered(traced):
    codec = make_codec()
    for record in records([event(at, **{f"{at}{LONG}": 1}) for at in range(50)]):
        assert len(codec.parse(record)[0].attrs) == 1
    assert traced()[0] < MEGABYTE
