"""The contract that every ledger keeps for weekly and monthly budgets."""

from contextlib import closing
from random import Random

import pytest

from adalloc.engine.commit import DAYS_KEPT
from adalloc.model.campaign import Campaign
from tests.support.events import DAY, HOUR, bidding, event
from tests.support.ledgers import InRedis, Process

BIDS = {"a": 0.001}


def wins(process, day, count=3, hour=12, source=0):
    """On a day after Wednesday 4 March."""
    second = day * DAY + hour * HOUR
    process.serve(source, bidding(count, BIDS, first=second, second=second))
    decisions = process.service.ledger.source(source).outboxes[-1].decoded()
    return sum(each.campaign == "a" for each in decisions)


def test_a_week_starts_on_monday_by_its_own_clock(deployment):
    deployment.load(Campaign(id="a", weekly_budget_micros=4000, timezone="America/New_York"))
    process = Process(deployment, [0])
    moments = (0, 12), (1, 12), (5, 3), (5, 5)  # Monday begins there at 04:00 UTC
    assert [wins(process, day, hour=hour) for day, hour in moments] == [3, 1, 0, 3]


def test_one_batch_may_cross_days_and_the_end_of_a_month(deployment):
    deployment.load(Campaign(id="a", monthly_budget_micros=2000))
    Process(deployment, [0]).serve(0, bidding(8, BIDS, second=26 * DAY, every=DAY // 2))
    won = [each.day for each in deployment.ledger.source(0).outboxes[-1].decoded() if each.campaign]
    assert won == ["2026-03-30"] * 2 + ["2026-04-01"] * 2


def test_open_holds_count_against_a_week_and_late_notices_bill_nothing_past_it(deployment):
    deployment.load(Campaign(id="a", billing="impression", weekly_budget_micros=3500))
    first, second = Process(deployment, [0, 1]), Process(deployment, [0, 1])
    on_old_spend = second.draft(1, bidding(2, BIDS, first=10, second=12 * HOUR))
    assert wins(first, 0, count=2) == 2
    assert second.service.commit(*on_old_spend) == "over_limit"
    wednesdays = first.holds(0)
    first.notify(*(("cancel", each) for each in wednesdays))
    assert wins(first, 1) == 3
    charges = first.notify(*(("impression", each) for each in first.holds(0) + wednesdays))
    assert [each.billed_micros for each in charges] == [1000, 1000, 1000, 500, 0]


@pytest.mark.parametrize("seed", range(3))
def test_processes_on_old_spend_never_pass_a_shared_week(deployment, seed):
    shared = {"advertiser": "acme", "advertiser_weekly_budget_micros": 20_000}
    deployment.load(Campaign(id="a", **shared), Campaign(id="b", **shared))
    rng, processes = Random(seed), [Process(deployment, [at]) for at in range(3)]
    for step in range(60):
        bids = {name: rng.choice([0.001, 0.003]) for name in "ab"}
        at = rng.randrange(3)
        processes[at].serve(at, [event(step, 5 * DAY + step * 5 * HOUR, bids=bids)])
    tables = deployment.tables()
    spent = [tables[f"span-week:2026-03-{day}"][2, 0] for day in (15, 22)]
    assert all(17_000 < each <= 20_000 for each in spent)
    assert sum(spent) == tables["total"][2, 0]


def test_spans_do_not_shorten_how_long_dates_are_kept_and_go_with_their_last(deployment):
    deployment.load(Campaign(id="a", weekly_budget_micros=10**6, monthly_budget_micros=10**6))
    process = Process(deployment, [0])
    for day in range(DAYS_KEPT + 8):
        wins(process, day)
    names = set(deployment.tables())
    assert sum(name.startswith("day:") for name in names) == DAYS_KEPT
    assert "span-week:2026-03-08" not in names
    assert deployment.tables()["span-month:2026-03-31"][0, 0] == 28 * 3000


def test_a_budget_that_is_added_in_mid_month_counts_what_was_spent(redis_url):
    with closing(InRedis(redis_url)) as deployment:
        plain, monthly = Campaign(id="a"), Campaign(id="a", monthly_budget_micros=7000)
        deployment.load(plain)
        process = Process(deployment, [0])
        assert [wins(process, day) for day in range(2)] == [3, 3]
        deployment.load(monthly)
        assert wins(process, 2) == 1
        deployment.load(plain)  # and its table falls behind
        assert wins(process, 3) == 3
        deployment.load(Campaign(id="a", monthly_budget_micros=12_000))
        assert wins(process, 4) == 2
