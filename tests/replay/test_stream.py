import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adalloc.engine.candidates import Candidates
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.replay import replay
from adalloc.replay.stream import Stream
from tests.support.events import DAY, HOUR, bidding, event, log_of, outcomes, replayed

ONE_A_DAY = [Campaign(id="a", daily_impressions=1)]
BID = {"a": 1}
TODAY = bidding(12, BID, second=12 * HOUR)


@pytest.mark.parametrize("chunk", [1, 2, 5, 5000])
def test_an_event_dated_tomorrow_leaves_tomorrows_budget_for_tomorrow(chunk):
    tomorrow = bidding(12, BID, first=12, second=DAY + 12 * HOUR)
    for place in range(len(TODAY)):
        events = [*TODAY[:place], event("wrong", DAY, bids=BID), *TODAY[place:], *tomorrow]
        decisions, run = replayed(ONE_A_DAY, events, chunk=chunk)
        assert decisions[place]["reason"] == "future"
        assert [each["id"] for each in decisions if each["campaign"]] == ["e0", "e12"]
        assert run.unserved == {"future": 1, "limit_reached": 22}


@pytest.mark.parametrize("allocator", ["greedy", "adaptive"])
@pytest.mark.parametrize("place", [0, 1, 11, 12])
def test_an_event_years_ahead_changes_no_other_decision_or_figure(place, allocator):
    campaigns = [Campaign(id="a", daily_impressions=20)]
    history = bidding(24, BID, first=100, second=-DAY // 2, every=HOUR)  # half is not yet known
    events = [*TODAY[:place], event("wrong", 9000 * DAY, bids=BID), *TODAY[place:]]
    decisions, run = replayed(campaigns, events, allocator, history, chunk=1, optimum=True)
    clean, clean_run = replayed(campaigns, TODAY, allocator, history, optimum=True)
    assert decisions.pop(place)["reason"] == "future"
    assert (decisions, run.campaigns) == (clean, clean_run.campaigns)
    assert run.optimum_micros == 12_000_000


def test_a_wrong_first_event_does_not_let_the_history_see_into_the_log():
    events = [event("wrong", 9000 * DAY, bids=BID), *TODAY]
    history = bidding(3, BID, first=100, second=11 * HOUR, every=HOUR)
    result = replay(ONE_A_DAY, log_of(events, 1), log_of(history), ["greedy"], optimum=False)
    assert result.history_ignored == 2


@pytest.mark.parametrize(
    ("hours", "outcome"),
    [
        ([0] * 9 + [24], "future"),
        ([0] * 9 + [24, 24], "limit_reached"),  # two agree, and the first took the day's one
        ([0] * 8 + [24], "a"),  # too short a log to tell
        ([0] * 8 + [24 * 40], "future"),
        ([0, 24 * 40], "future"),
        ([24 * day for day in range(12)], "a"),  # the log has had such gaps before
        ([24 * day for day in range(12)] + [24 * 20], "future"),
    ],
)
def test_a_lone_last_event_is_judged_by_the_gaps_that_the_log_has_had(hours, outcome):
    events = [event(at, hour * HOUR, bids=BID) for at, hour in enumerate(hours)]
    *earlier, last = outcomes(replayed(ONE_A_DAY, events)[0])
    assert last == outcome and "future" not in earlier


def test_a_straggler_is_charged_to_its_own_day_until_that_is_closed():
    days = [bidding(3, {}, first=3 * day, second=day * DAY) for day in range(3)]
    stragglers = event("in time", 5, bids=BID), event("too late", 6, bids=BID)
    events = [*days[0], *days[1], stragglers[0], *days[2], stragglers[1]]
    assert outcomes(replayed(ONE_A_DAY, events)[0])[6::4] == ["a", "late"]


@pytest.mark.parametrize("chunk", [1, 3, 5000])
def test_a_repeat_gets_no_decision_and_is_not_charged_again(chunk):
    events = [event(name, at, bids={"a": at + 1}) for at, name in enumerate("xyxzyx")]
    result = replay([Campaign(id="a")], log_of(events, chunk), allocators=["greedy"], optimum=False)
    run = result.runs[0]
    assert (result.duplicates, run.events, run.revenue_micros) == (3, 3, 7_000_000)


def test_a_wrong_event_sent_many_times_does_not_vouch_for_itself():
    events = [*TODAY[:6], *[event("wrong", 9 * DAY, bids=BID)] * 12, *TODAY[6:]]
    assert replayed(ONE_A_DAY, events, chunk=4)[1].unserved == {"future": 1, "limit_reached": 11}


@settings(max_examples=80)
@given(
    st.lists(st.tuples(st.integers(0, 40), st.sampled_from([0, 1, 4, 8, 12, 30, 99, 9999]))),
    st.integers(1, 11),
)
def test_no_verdict_depends_on_where_the_log_is_cut(log, size):
    def judged(size):
        events = [event(name, hour * HOUR, bids={}) for name, hour in log]
        chunks = Stream(Candidates(Catalog([])), 100).chunks(log_of(events, size))
        return [row for c in chunks for row in zip(c.arrivals.ids, c.refused, c.clock, strict=True)]

    whole = judged(5000)
    assert judged(size) == whole
    assert [row[0] for row in whole] == list(dict.fromkeys(str(name) for name, _ in log))
