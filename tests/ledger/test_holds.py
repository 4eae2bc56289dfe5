"""The contract that every ledger keeps for holds and notices."""

from collections import Counter
from contextlib import closing
from dataclasses import replace
from datetime import date

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adalloc.engine import service
from adalloc.engine.billing.notices import Claim
from adalloc.engine.commit import DAYS_KEPT
from adalloc.model.campaign import Campaign
from adalloc.model.counters import Billing
from adalloc.model.ledger import TOTAL, day_table
from adalloc.model.periods import FOREVER, HOUR, MINUTE
from tests.support.events import DAY, MIDNIGHT, bidding, event
from tests.support.ledgers import Process

BIDS = {"a": 0.001}
SOURCES = (0, 1)
START = MIDNIGHT * 1000


def figures(deployment, day=None, row=0):
    billed = day_table(date.fromisoformat(day)) if day else TOTAL
    names = billed, billed.holds
    ledger = deployment.ledger.snapshot(names).ledger
    (money, impressions), billing = (ledger.table(name, row + 1)[row].tolist() for name in names)
    return {
        "money": money,
        "impressions": impressions,
        "clicks": billing[Billing.CLICKS],
        "open": billing[Billing.HELD_MONEY] - billing[Billing.RELEASED_MONEY],
        "unbilled": billing[Billing.UNBILLED_MONEY],
    }


def nonzero(deployment, **where):
    return {name: count for name, count in figures(deployment, **where).items() if count}


def holding(deployment, events, **fields):
    deployment.load(Campaign(id="a", **({"billing": "impression"} | fields)))
    process = Process(deployment, SOURCES)
    process.serve(0, events)
    return process, process.holds(0)


def test_a_decision_holds_and_its_notice_bills_once(deployment):
    process, (shown, cancelled, _) = holding(deployment, bidding(3, BIDS))
    assert nonzero(deployment) == {"open": 3000}
    charges = process.notify(("impression", shown), ("impression", shown), ("cancel", cancelled))
    assert [(c.id, c.type, c.billed_micros) for c in charges] == [
        ("e0", "impression", 1000),
        ("e1", "cancel", 0),
    ]
    assert process.notify(("impression", shown), ("cancel", cancelled)) == []
    assert nonzero(deployment) == {"money": 1000, "impressions": 1, "open": 1000}


def test_two_workers_cannot_both_bill_one_notice(deployment):
    first, (hold,) = holding(deployment, bidding(1, BIDS))
    second = Process(deployment, SOURCES)
    rival = second.service.bill([Claim("impression", hold, price_micros=hold.price_micros)])
    first.notify(("impression", hold))
    assert second.service.commit_bill(rival) == "stale"
    assert nonzero(deployment) == {"money": 1000, "impressions": 1}


@pytest.mark.parametrize("limit", [{"daily_budget_micros": 3000}, {"total_impressions": 3}])
def test_open_holds_fill_a_limit_for_every_worker_until_they_expire(deployment, limit):
    deployment.load(Campaign(id="a", billing="impression", **limit))
    first, second = Process(deployment, SOURCES), Process(deployment, SOURCES)
    on_old_spend = second.draft(1, bidding(2, BIDS, first=2))
    first.serve(0, bidding(2, BIDS))
    assert second.service.commit(*on_old_spend) == "over_limit"
    second.serve(1, bidding(2, BIDS, first=2))
    assert nonzero(deployment) == {"open": 3000}

    second.service.expire_holds(START + 5 * MINUTE - 1)
    assert nonzero(deployment) == {"open": 3000}
    second.service.expire_holds(START + 6 * MINUTE)
    assert nonzero(deployment) == {}


def test_a_late_notice_bills_what_is_left_to_its_decisions_date(deployment):
    late_in_the_day = bidding(2, BIDS, second=DAY - 600)
    process, late = holding(deployment, late_in_the_day, daily_budget_micros=2500)
    process.service.expire_holds(START + 24 * HOUR - 4 * MINUTE)
    process.serve(0, bidding(2, BIDS, first=2, second=DAY - 60))
    process.notify(*(("impression", hold) for hold in process.holds(0)))
    process.serve(0, bidding(2, {}, first=4, second=DAY + 60))
    charges = process.notify(*(("impression", hold) for hold in late))
    assert [(c.billed_micros, c.unbilled_micros) for c in charges] == [(500, 500), (0, 1000)]
    assert nonzero(deployment, day="2026-03-04") == {
        "money": 2500,
        "impressions": 3,
        "unbilled": 1500,
    }


def test_a_click_counts_as_its_impression_and_holds_only_its_chance(deployment):
    events = [event(at, bids={"a": 0.5}, ctr={"a": 0.02}) for at in range(2)]
    process, (clicked, shown) = holding(deployment, events, billing="click")
    process.notify(("impression", shown))
    assert nonzero(deployment) == {"impressions": 1, "open": 20_000}
    assert len(process.notify(("click", clicked), ("impression", clicked))) == 1
    assert nonzero(deployment) == {"money": 500_000, "impressions": 2, "clicks": 1, "open": 10_000}


def test_a_click_on_a_bid_that_lost_bills_nothing_unless_it_was_shown_after_all(deployment):
    process, (lost, shown) = holding(deployment, bidding(2, BIDS), billing="click")
    process.notify(("cancel", lost), ("cancel", shown))
    assert process.notify(("click", lost)) == []
    assert nonzero(deployment) == {}
    process.notify(("impression", shown), ("click", shown))
    assert nonzero(deployment) == {"money": 1000, "impressions": 1, "clicks": 1}


@pytest.mark.parametrize("limit", [{"daily_budget_micros": 30_000}, {"total_impressions": 30}])
def test_holds_that_seldom_bill_may_pass_a_limit_but_what_they_bill_may_not(deployment, limit):
    process, holds = holding(deployment, bidding(30, BIDS), **limit)
    process.notify(*(("impression", hold) for hold in holds[:2]))
    process.service.expire_holds(START + 10 * MINUTE)

    # With the first guess, 3 of 31 are shown. A hold counts for twice that, and 28 are left.
    process.serve(0, bidding(200, BIDS, first=30, second=1000, every=0))
    holds = process.holds(0)
    assert len(holds) == 144
    process.serve(0, bidding(1, BIDS, first=230, second=1000))
    assert process.holds(0) == []
    process.notify(*(("impression", hold) for hold in holds))
    assert nonzero(deployment) == {"money": 30_000, "impressions": 30, "unbilled": 116_000}


def test_a_forgotten_hold_is_never_billed_even_if_its_page_is_made_again(deployment):
    process, (old,) = holding(deployment, bidding(1, BIDS))
    process.notify(("impression", old))
    process.service.expire_holds(START + 30 * HOUR)
    assert process.service.bill([Claim("click", old, old.price_micros)]).too_old
    process.serve(0, bidding(2, BIDS, first=1, second=30 * 3600))
    assert process.notify(("impression", old)) == []
    assert len(process.notify(("impression", process.holds(0)[0]))) == 1


def test_a_notice_of_a_removed_campaign_is_unbilled(deployment):
    process, (hold,) = holding(deployment, bidding(1, BIDS))
    deployment.load(Campaign(id="b"))
    process.notify(("impression", hold))
    assert nonzero(deployment) == {"unbilled": 1000}


@pytest.mark.parametrize("now_named", ["renamed", None])
def test_a_hold_is_billed_though_its_advertiser_is_gone(deployment, now_named):
    acme = {"advertiser": "acme", "advertiser_daily_budget_micros": 5000}
    process, (hold,) = holding(deployment, bidding(1, BIDS), **acme)
    deployment.load(Campaign(id="a", billing="impression", advertiser=now_named))
    (charge,) = process.notify(("impression", hold))
    assert (charge.advertiser, charge.billed_micros) == ("acme", 1000)
    assert nonzero(deployment) == nonzero(deployment, row=1) == {"money": 1000, "impressions": 1}


def test_expiry_ends_its_round_when_the_ledger_refuses(deployment, monkeypatch):
    monkeypatch.setattr(service, "_RECORDS_AT_ONCE", 1)
    process, _ = holding(deployment, bidding(2, BIDS, every=60))
    assert process.service.expire_holds(START + HOUR)
    process.service.snapshot = replace(process.service.snapshot, commits=99)  # as after a failover
    assert not process.service.expire_holds(START + HOUR)
    assert nonzero(deployment) == {"open": 1000}


def test_a_hold_expires_though_its_date_has_been_dropped(deployment):
    process, _ = holding(deployment, bidding(1, BIDS))
    for day in range(1, DAYS_KEPT + 2):
        process.serve(0, bidding(3, BIDS, first=3 * day, second=day * DAY))
    assert not process.service.snapshot.keeps(day_table(date(2026, 3, 4)).holds)
    process.service.expire_holds(START + 99 * 24 * HOUR)
    assert nonzero(deployment) == {}


steps = st.lists(
    st.tuples(
        st.integers(0, 1),
        st.sampled_from(
            ["serve", "serve", "impression", "impression", "click", "cancel", "expire"]
        ),
        st.lists(st.integers(0, 30), min_size=1, max_size=5),
    ),
    min_size=8,
    max_size=25,
)


def test_under_any_notices_nothing_passes_a_limit_and_no_hold_leaks(make_deployment):
    acme = {"advertiser": "acme", "advertiser_daily_budget_micros": 9500}
    campaigns = (
        Campaign(id="a", billing="impression", total_impressions=4, daily_clicks=1, **acme),
        Campaign(id="b", billing="click", daily_budget_micros=5000, total_clicks=3, **acme),
        Campaign(id="c", **acme),
    )

    @settings(max_examples=25)
    @given(steps)
    def run(steps):
        with closing(make_deployment()) as deployment:
            deployment.load(*campaigns)
            workers = [Process(deployment, [at]) for at in SOURCES]
            holds, charges, heard = [], [], set()
            for step, (at, kind, picks) in enumerate(steps):
                if kind == "serve":
                    bids = [{"a": 0.001}, {"b": 0.002}, {"a": 0.001}, {"b": 0.002}, {"c": 0.001}]
                    events = [
                        event(f"{step}.{n}", bids=bids[pick % 5]) for n, pick in enumerate(picks)
                    ]
                    workers[at].serve(at, events)
                    holds += workers[at].holds(at)
                elif kind == "expire":
                    workers[at].service.expire_holds(START + HOUR)
                elif holds:
                    chosen = [holds[pick % len(holds)] for pick in picks]
                    charges += workers[at].notify(*((kind, hold) for hold in chosen))
                    for name in ((hold.campaign, hold.decision) for hold in chosen):
                        is_lost = (*name, "cancel") in heard and (*name, "impression") not in heard
                        if kind != "click" or not is_lost:
                            heard.add((*name, kind))
            workers[0].catch_up()
            workers[0].service.expire_holds(FOREVER // 2**10)
            a, b, c, shared = (figures(deployment, row=row) for row in range(4))

        assert a["impressions"] <= 4 and a["clicks"] <= 1
        assert b["money"] <= 5000 and b["clicks"] <= 3
        assert shared["money"] == a["money"] + b["money"] + c["money"] <= 9500
        assert a["open"] == b["open"] == shared["open"] == 0
        shown = {name for campaign, name, kind in heard if campaign == "a" and kind != "cancel"}
        clicked = {name for campaign, name, kind in heard if campaign == "b" and kind == "click"}
        assert a["money"] + a["unbilled"] == 1000 * len(shown)
        assert b["money"] + b["unbilled"] == 2000 * len(clicked)
        assert sum(each.billed_micros for each in charges) == a["money"] + b["money"]
        assert max(Counter((each.hold, each.type) for each in charges).values(), default=1) == 1

    run()
