"""Traffic that goes unserved for one reason is named wherever an operator looks."""

import json

import pytest

from adalloc.model.campaign import Campaign
from adalloc.monitor.unserved import findings
from tests.monitor.test_metrics import named, samples
from tests.support.bench import Bench
from tests.support.events import DAY, bidding


@pytest.mark.parametrize(
    ("counts", "found"),
    [
        ({"served": 10, "limit_reached": 500, "held_back": 500, "off_schedule": 2000}, []),
        ({"served": 60, "no_candidates": 40, "late": 5}, []),
        ({"late": 6}, []),
        ({"served": 80, "duplicates": 20}, [("duplicates", 0.2, False)]),
        ({"future": 30, "late": 70}, [("late", 0.7, True), ("future", 0.3, False)]),
        ({"served": 30, "no_candidates": 70}, [("no_candidates", 0.7, False)]),
        ({"no_candidates": 50, "unknown_bids": 150}, [("unknown_campaigns", 1, True)]),
        ({"served": 100, "unknown_bids": 500}, []),
    ],
)
def test_only_much_traffic_lost_to_a_fault_is_a_finding(counts, found):
    assert [(each.reason, each.share, each.is_severe) for each in findings(counts)] == found


def test_a_batch_that_crosses_midnight_counts_each_event_in_its_own_day(site):
    site.load(Campaign(id="a"))
    site.send(bidding(30, {"a": 1}, second=DAY - 20, every=1))
    with Bench(site, allocator="greedy") as bench:
        bench.serve(30)
    status = site.status()
    assert (status["events"], status["impressions"]) == (10, 10)


def test_late_events_show_in_status_the_doctor_and_the_metrics(site):
    site.make_topics(partitions=1)
    site.load(Campaign(id="a", daily_impressions=15, penalty_cpm_micros=1000))
    site.send(bidding(20, {"a": 1}, second=5 * DAY) + bidding(80, {"a": 1}, first=20))
    with Bench(site, allocator="greedy") as bench:
        bench.serve(100)

    status = site.status()
    assert (status["revenue_micros"], status["value_micros"]) == (15_000_000, 15_000_015)
    assert (status["fill"], status["unserved"]) == (0.15, {"limit_reached": 5, "late": 80})
    done = site.run("status")
    assert "Revenue 15.00, fill 15.0%; unserved: 80 late, 5 limit_reached." in done.out
    assert "80% of the events were refused as late" in done.err and "reset-clock" in done.err
    checks = json.loads(site.run("doctor", "--json").out)["findings"]
    [serving] = [each for each in checks if each["check"] == "serving"]
    assert serving["level"] == "fault" and "reset-clock" in serving["remedy"]
    [series] = named(samples(site), "unserved_ratio")
    assert (series.labels["reason"], series.value) == ("late", 0.8)
