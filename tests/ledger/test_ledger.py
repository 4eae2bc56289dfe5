"""The contract that every ledger keeps."""

from collections import Counter
from dataclasses import replace
from random import Random

import pytest

from adalloc.engine.commit import DAYS_KEPT
from adalloc.engine.outcomes import RECENT
from adalloc.model.campaign import Campaign
from adalloc.model.ledger import TOTAL
from tests.support.events import DAY, HOUR, bidding, event
from tests.support.ledgers import Process

BIDS = {"a": 0.001}
SOURCES = (0, "api-1")


def totals(deployment):
    return deployment.ledger.snapshot([TOTAL]).ledger.tables["total"].tolist()


@pytest.mark.parametrize("source", SOURCES)
def test_a_commit_charges_moves_its_source_and_keeps_the_outbox(deployment, source):
    assert Process(deployment, SOURCES).serve(source, bidding(3, BIDS)) == "committed"
    position, (outbox,), ids = deployment.ledger.source(source)
    snapshot = deployment.ledger.snapshot()
    assert (totals(deployment), snapshot.commits, ids) == ([[3000, 3]], 1, [["e0", "e1", "e2"]])
    assert (position.next_offset, snapshot.positions) == (3, {source: position})
    assert [(d.source_name, d.offset) for d in outbox.decoded()] == [(source, n) for n in range(3)]
    assert not any(map(snapshot.lacks, outbox.decoded()))


def test_a_large_outbox_is_kept_whole(deployment):
    Process(deployment, SOURCES).serve(0, bidding(2000, BIDS))
    assert deployment.ledger.source(0).outboxes[-1].ids() == [f"e{at}" for at in range(2000)]


@pytest.mark.parametrize("source", SOURCES)
def test_a_second_owner_of_a_source_is_fenced_and_changes_nothing(deployment, source):
    first, second = Process(deployment, SOURCES), Process(deployment, SOURCES)
    first.serve(source, bidding(2, BIDS))
    stored = deployment.ledger.source(source)
    assert second.serve(source, bidding(5, BIDS)) == "fenced"
    assert (totals(deployment), deployment.ledger.source(source)) == ([[2000, 2]], stored)


def test_nothing_can_be_charged_without_advancing_a_source(deployment):
    process = Process(deployment, SOURCES)
    draft, (advance,), *_ = process.draft(0, bidding(2, BIDS))
    for advances in ([], [advance._replace(expected=advance.position.next_offset)]):
        with pytest.raises(ValueError, match="must advance a source"):
            process.service.commit(draft, advances)
    assert totals(deployment) == []


@pytest.mark.parametrize(
    "limit",
    [
        {"daily_budget_micros": 3500},
        {"total_budget_micros": 3500},
        {"weekly_budget_micros": 3500},
        {"advertiser": "acme", "advertiser_monthly_budget_micros": 3500},
        {"daily_impressions": 3},
        {"total_impressions": 3},
        {"advertiser": "acme", "advertiser_daily_budget_micros": 3500},
        {"frequency_cap": 3},
    ],
)
def test_a_draft_on_old_spend_is_refused_if_it_would_pass_a_limit(deployment, limit):
    deployment.load(Campaign(id="a", **limit))
    events = [event(at, bids=BIDS, user="u") for at in range(4)]
    first, second = Process(deployment, SOURCES), Process(deployment, SOURCES)
    on_old_spend = second.draft("api-1", events[2:])
    first.serve(0, events[:2])
    assert second.service.commit(*on_old_spend) == "over_limit"
    assert (totals(deployment)[0], deployment.ledger.snapshot().commits) == ([2000, 2], 1)
    assert second.serve("api-1", events[2:]) == "committed"
    assert totals(deployment)[0] == [3000, 3]


@pytest.mark.parametrize("seed", range(3))
def test_drafts_for_the_same_users_are_refused_exactly_when_a_cap_would_be_passed(deployment, seed):
    caps = {"a": (2, "hour"), "b": (5, "day"), "c": (9, "week")}
    campaigns = [Campaign(id=k, frequency_cap=n, frequency_period=p) for k, (n, p) in caps.items()]
    deployment.load(*campaigns)
    chance, counted, verdicts = Random(seed), Counter(), set()
    processes = {source: Process(deployment, SOURCES) for source in SOURCES}

    def counter(user, name, second):
        return user, name, second // HOUR if name == "a" else 0

    def fits(wins):
        return all(counted[each] + wins[each] <= caps[each[1]][0] for each in wins)

    for second in range(0, 4 * HOUR, HOUR // 3):
        drafts = {}
        for source, process in processes.items():
            asked = [(chance.choice("uvw"), chance.choice("abc"), second) for _ in range(4)]
            events = [
                event(f"{second}-{at}", second, bids={name: 1}, user=user)
                for at, (user, name, _) in enumerate(asked)
            ]
            parts, wins = process.draft(source, events), Counter()
            for each, winner in zip(asked, parts[0].outcome.campaign, strict=True):
                assert (winner >= 0) == fits(wins + Counter([counter(*each)]))
                wins[counter(*each)] += int(winner >= 0)
            drafts[source] = parts, wins
        for source, (parts, wins) in drafts.items():
            verdict = processes[source].service.commit(*parts)
            assert verdict == ("committed" if fits(wins) else "over_limit")
            verdicts.add(verdict)
            if verdict == "committed":
                processes[source].sources[source].advance(parts[1][0])
                counted += wins
    assert verdicts == {"committed", "over_limit"}


def test_a_frequency_count_follows_its_campaign_through_an_edit(deployment):
    a, b = (Campaign(id=name, frequency_cap=1) for name in "ab")
    deployment.load(a, b)
    Process(deployment, SOURCES).serve(0, [event(0, bids={"a": 1}, user="u")])
    deployment.load(b, a)
    Process(deployment, SOURCES).serve(0, [event(1, bids={"a": 2, "b": 1}, user="u")])
    assert deployment.ledger.source(0).outboxes[-1].decoded()[0].campaign == "b"


def test_an_outbox_is_dropped_only_by_whoever_delivered_it(deployment):
    slow = Process(deployment, SOURCES)
    slow.serve(0, bidding(1, BIDS))
    successor = Process(deployment, SOURCES)
    successor.serve(0, bidding(1, BIDS, first=1))
    slow.catch_up()
    assert [each.ids() for each in deployment.ledger.source(0).outboxes] == [["e1"]]
    successor.catch_up()
    assert deployment.ledger.source(0).outboxes == []


def test_a_ledger_with_fewer_commits_than_were_seen_is_behind(deployment):
    process = Process(deployment, SOURCES)
    process.service.snapshot = replace(process.service.snapshot, commits=1)
    assert (process.serve(0, bidding(1, BIDS)), totals(deployment)) == ("behind", [])


def test_only_the_ids_of_the_window_are_kept(deployment):
    process = Process(deployment, SOURCES, window=3)
    for first in range(0, 8, 2):
        process.serve(0, bidding(2, BIDS, first=first))
    assert deployment.ledger.source(0).recent_ids == [["e4", "e5"], ["e6", "e7"]]


def test_a_date_that_was_dropped_is_never_charged_again(deployment):
    process, straggler = Process(deployment, SOURCES), Process(deployment, SOURCES)
    on_the_first_day = straggler.draft("api-1", bidding(1, BIDS))
    days = DAYS_KEPT + 2
    process.serve(0, bidding(8 * days, BIDS, every=3 * HOUR))
    assert len(deployment.tables()) == DAYS_KEPT + 1
    assert straggler.service.commit(*on_the_first_day) == "stale"
    straggler.serve("api-1", bidding(2, BIDS, second=DAY))
    assert [each.reason for each in deployment.ledger.source("api-1").outboxes[-1].decoded()] == [
        "late"
    ] * 2
    assert totals(deployment) == [[8000 * days, 8 * days]]


def test_it_keeps_what_became_of_the_latest_records(deployment):
    process = Process(deployment, SOURCES)
    process.serve(0, bidding(RECENT, BIDS))
    process.serve("api-1", bidding(RECENT // 4, {"z": 1}))
    recent = deployment.ledger.snapshot().recent_outcomes
    assert recent == {"served": 1500, "no_candidates": 500, "unknown_bids": 500}
