import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from adalloc.engine.clock import Clock
from adalloc.model.decision import Reason
from adalloc.model.periods import BEGINNING, DAY, HOUR, MINUTE
from tests.support.events import MIDNIGHT

START = MIDNIGHT * 1000
NOON = START + 12 * HOUR
AT_NOON = Clock(NOON, NOON)


def judged(clock, times, **context):
    screened = clock.screen(np.array(times), **context)
    return [Reason(each).label for each in screened.refused], screened.clock


@pytest.mark.parametrize("ahead", [7 * HOUR, DAY, 900 * 365 * DAY])
@pytest.mark.parametrize("place", range(13))
def test_one_event_far_ahead_is_refused_and_moves_nothing_wherever_it_stands(place, ahead):
    times = [NOON + at for at in range(12)]
    times.insert(place, NOON + ahead)
    verdicts, clock = judged(Clock(), times, idle=0)
    assert verdicts == ["served"] * place + ["future"] + ["served"] * (12 - place)
    assert clock.time == NOON + 11


def test_the_clock_follows_one_event_half_an_hour_and_further_only_two():
    assert judged(AT_NOON, [NOON + 30 * MINUTE])[1].time == NOON + 30 * MINUTE
    assert judged(AT_NOON, [NOON + 6 * HOUR], idle=0) == (["served"], (NOON, NOON + 6 * HOUR))
    assert judged(AT_NOON, [NOON + 5 * HOUR, NOON + 1])[1].time == NOON + 1
    assert judged(AT_NOON, [NOON + 5 * HOUR, NOON + 4 * HOUR])[1].time == NOON + 4 * HOUR


def test_traffic_after_a_real_gap_is_served_from_its_first_event():
    after = NOON + 3 * DAY
    verdicts, clock = judged(AT_NOON, [after, after + 1, after + 2], idle=0)
    assert (verdicts, clock.time) == (["served"] * 3, after + 2)


def test_a_few_wrong_events_in_a_row_are_outvoted():
    verdicts, clock = judged(AT_NOON, [NOON + DAY] * 4 + [NOON] * 8, idle=0)
    assert (verdicts, clock.time) == (["future"] * 4 + ["served"] * 8, NOON)


@pytest.mark.parametrize(("idle", "verdict"), [(17 * HOUR, "future"), (18 * HOUR, "served")])
@pytest.mark.parametrize("clock", [AT_NOON, Clock(BEGINNING, NOON)])
def test_a_lone_jump_is_believed_if_nearly_as_much_time_has_really_passed(clock, idle, verdict):
    assert judged(clock, [NOON + DAY], idle=idle) == (
        [verdict],
        (NOON if idle > 17 * HOUR else clock.time, NOON + DAY),
    )


def test_a_live_stream_of_one_event_a_day_is_served():
    clock = AT_NOON
    for day in range(1, 6):
        verdicts, clock = judged(clock, [NOON + day * DAY], idle=DAY)
        assert (verdicts, clock.time) == (["served"], NOON + (day - 1) * DAY)


def test_a_second_lone_event_confirms_a_jump_that_was_refused():
    refused, clock = judged(AT_NOON, [NOON + DAY], idle=0)
    believed, clock = judged(clock, [NOON + DAY + 1], idle=0)
    assert (refused, believed, clock.time) == (["future"], ["served"], NOON + DAY + 1)


def test_a_wrong_event_does_not_vouch_for_another_that_is_far_from_it():
    for wrong in (NOON + 9 * DAY, NOON + DAY):
        assert judged(Clock(NOON, wrong), [NOON + 5 * DAY], idle=0)[0] == ["future"]


def test_another_partition_vouches_for_the_time():
    assert judged(AT_NOON, [NOON + DAY], elsewhere=NOON + DAY, idle=0)[0] == ["served"]
    assert judged(Clock(), [NOON + DAY], elsewhere=NOON, idle=0)[0] == ["future"]


def test_an_event_is_late_from_the_second_utc_midnight_after_it():
    for now, verdict in ((START + 2 * DAY - 1, "served"), (START + 2 * DAY, "late")):
        verdicts, clock = judged(Clock(now, now), [START, START + DAY - 1, START + DAY])
        assert (verdicts, clock.time) == ([verdict, verdict, "served"], now)


def test_an_event_of_a_closed_date_is_late():
    assert judged(AT_NOON, [START - 1, START], closed=START)[0] == ["late", "served"]


def test_only_a_recent_jump_or_a_streams_start_waits_for_witnesses():
    def waits(clock, times, **context):
        return clock.needs_witnesses(np.array(times, np.int64), **context)

    assert not waits(AT_NOON, []) and not waits(AT_NOON, [NOON + HOUR])
    assert waits(AT_NOON, [NOON + DAY] + [NOON] * 7)
    assert not waits(AT_NOON, [NOON + DAY] + [NOON] * 8)
    assert waits(Clock(), [NOON]) and not waits(Clock(), [NOON], elsewhere=NOON)


hours = st.lists(st.sampled_from([0, 1, 4, 8, 12, 30, 100]), max_size=14)


@given(st.sampled_from([Clock(), AT_NOON]), hours, hours)
def test_a_verdict_that_needs_no_witnesses_stands_whatever_comes_next(clock, first, later):
    times = NOON + np.array(first + later, np.int64) * HOUR
    if not clock.needs_witnesses(early := times[: len(first)]):
        whole = clock.screen(times, idle=0).refused[: len(first)]
        assert clock.screen(early, idle=0).refused.tolist() == whole.tolist()
