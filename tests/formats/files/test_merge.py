import random

import numpy as np
import pytest

from adalloc.formats.files.merge import Log, merged
from adalloc.model.arrivals import Arrivals
from adalloc.model.event import Event

MINUTE = 60_000


def log(name, minutes, size=3, opened=None):
    def chunks():
        if opened is not None:
            opened.append(name)
        for at in range(0, len(minutes), size):
            time = np.array(minutes[at : at + size]) * MINUTE
            ids = [f"{name}{at + n}" for n in range(len(time))]
            yield Arrivals.of(list(map(Event, ids)), time)

    return Log(minutes[0] * MINUTE if minutes else 0, chunks())


def order(*logs):
    chunks = list(merged(logs))
    assert all(map(len, chunks))
    return " ".join(name for chunk in chunks for name in chunk.ids)


def test_logs_of_the_same_hours_are_interleaved():
    assert order(log("b", [10, 30, 50]), log("a", [0, 20, 40, 60])) == "a0 b0 a1 b1 a2 b2 a3"


def test_the_parts_of_a_slightly_disordered_log_join_up_as_written():
    assert order(log("b", [59, 62, 90]), log("a", [0, 58, 61])) == "a0 a1 a2 b0 b1 b2"


@pytest.mark.parametrize("size", [1, 2, 3, 9])
def test_an_event_dated_far_ahead_does_not_hold_back_its_log(size):
    logs = log("a", [0, 20, 9999, 40, 60], size), log("b", [10, 30, 50, 70], size)
    assert order(*logs) == "a0 b0 a1 b1 a2 a3 b2 a4 b3"


def test_a_log_is_not_opened_before_its_time():
    opened = []
    logs = [log(name, [hour * 60, hour * 60 + 30], 3, opened) for hour, name in enumerate("abc")]
    assert [opened[-1] for _ in merged(logs)] == ["a", "a", "b", "b", "c"]


@pytest.mark.parametrize("seed", range(20))
def test_every_event_comes_once_and_in_its_logs_order_whatever_the_times(seed):
    rng = random.Random(seed)
    times = {name: rng.choices(range(100), k=rng.randint(0, 20)) for name in "abcd"}
    found = order(*(log(name, times[name], rng.randint(1, 7)) for name in times)).split()
    for name, minutes in times.items():
        assert [int(each[1:]) for each in found if each[0] == name] == list(range(len(minutes)))


@pytest.mark.parametrize("seed", range(20))
def test_sorted_logs_merge_to_within_five_minutes_of_sorted(seed):
    rng = random.Random(seed)
    logs = [log(n, sorted(rng.choices(range(300), k=40)), rng.randint(1, 9)) for n in "abcd"]
    time = np.concatenate([chunk.time for chunk in merged(logs)])
    assert (np.maximum.accumulate(time) - time).max() <= 5 * MINUTE
