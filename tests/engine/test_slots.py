"""Several slots in one request, and rivals that never meet in it."""

import random
from datetime import date
from itertools import combinations, groupby

import numpy as np
import pytest
from scipy.optimize import linprog

from adalloc.allocators import ALLOCATORS
from adalloc.engine.candidates import Candidates
from adalloc.engine.tally import tally
from adalloc.formats.codecs import make_codec
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.replay.outlook import outlook_of_log
from adalloc.replay.report.bid_results import BidResult, bid_results
from adalloc.trainer.availability import check_availability
from tests.support.events import DAY, event, log_of, outcomes, records, replayed

CARS = [
    Campaign(id="car1", cpm_micros=8_000_000, exclusion=["cars"]),
    Campaign(id="car2", cpm_micros=7_000_000, exclusion=["Cars", "loans"]),
    Campaign(id="bank", cpm_micros=6_000_000, exclusion=["loans"]),
    Campaign(id="tea", cpm_micros=3_000_000),
]


def market(seed, requests=300, most_labels=2, day=0):
    chance = random.Random(seed)
    campaigns = [
        Campaign(
            id=f"c{at}",
            pacing="free",
            exclusion=chance.sample("wxyz", chance.randint(0, most_labels)) or None,
            **chance.choice([{}, {"daily_impressions": 60}, {"daily_budget_micros": 300_000}]),
        )
        for at in range(10)
    ]
    chance.seed(f"{seed} {day}")
    events = [
        event(
            f"r{day}.{at}",
            day * DAY + at * DAY // requests,
            bids={c.id: chance.randint(1, 9) / 1000 for c in chance.sample(campaigns, 6)},
            **chance.choice([{}, {"slots": 2}, {"slots": 3}, {"slots": 7}]),
        )
        for at in range(requests)
    ]
    return campaigns, events


def test_slots_go_best_first_and_rivals_are_kept_apart():
    decisions, _ = replayed(CARS, [event("e", slots=4), event("f", slots=1), event("g")])
    assert [each["id"] for each in decisions] == ["e:1", "e:2", "e:3", "e:4", "f:1", "g"]
    assert outcomes(decisions) == ["car1", "bank", "tea", "excluded", "car1", "car1"]


def test_among_imps_only_a_label_keeps_a_campaign_from_a_second():
    requests = [event(name, imp=[{"id": at} for at in range(4)]) for name in "rs"]
    decisions, run = replayed(CARS, requests, codec=make_codec("openrtb"), optimum=True)
    assert outcomes(decisions) == ["car1", "bank", "tea", "tea"] * 2
    assert run.ratio == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("allocator", ALLOCATORS)
def test_no_allocator_lets_rivals_meet_or_passes_a_limit_however_the_log_is_cut(allocator):
    campaigns, events = market(seed=len(allocator), requests=200)
    campaigns[0] = campaigns[0].model_copy(update={"billing": "impression"})
    labels = {each.id: {each.id, *(each.exclusion or ())} for each in campaigns}
    history = market(len(allocator), 200, day=-1)[1]
    decisions, run = replayed(campaigns, events, allocator, history)
    assert len(decisions) == sum(each.get("slots", 1) for each in events)
    most = 0
    for _, slots in groupby(decisions, lambda each: each["id"].partition(":")[0]):
        winners = [labels[each["campaign"]] for each in slots if each["campaign"]]
        assert not any(one & other for one, other in combinations(winners, 2))
        most = max(most, len(winners))
    assert most >= 3
    for each, result in zip(campaigns, run.campaigns, strict=True):
        assert result.impressions <= (each.daily_impressions or np.inf)
        assert result.spend_micros <= (each.daily_budget_micros or np.inf)
    assert replayed(campaigns, events, allocator, history, chunk=7)[0] == decisions


@pytest.mark.parametrize("chunk", [1, 100])
def test_a_request_that_comes_again_is_not_decided_again_even_with_more_slots(chunk):
    events = [event("e", slots=2), event("f"), event("e", slots=3), event("e", slots=2)]
    decisions, _ = replayed(CARS, events, chunk=chunk)
    assert [each["id"] for each in decisions] == ["e:1", "e:2", "f"]


@pytest.mark.parametrize("chunk", [1, 100])
def test_the_slots_of_a_wrongly_dated_request_do_not_vouch_for_each_other(chunk):
    events = [event(at, at) for at in range(20)]
    events.insert(10, event("wrong", 400 * DAY, slots=20))
    decisions, _ = replayed(CARS, events, chunk=chunk)
    assert outcomes(decisions) == ["car1"] * 10 + ["future"] * 20 + ["car1"] * 10


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"slots": 0}, ">= 1 - at slots"),
        ({"slots": 41}, "<= 40 - at slots"),
        ({"slots": 1.5}, "at slots"),
        ({"slots": 10, "id": "x" * 254}, "the id is over 256"),
        ({"slots": 40, "bids": dict.fromkeys(range(1001), 1)}, "slots times bids"),
    ],
)
def test_bad_slots_make_only_their_own_record_invalid(fields, cause):
    arrivals, [invalid] = make_codec().decode(records([event("e") | fields, event("f", slots=2)]))
    assert (arrivals.ids, arrivals.record.tolist(), invalid.record) == (["f:1", "f:2"], [1, 1], 0)
    assert cause in invalid.reason


def exact_optimum(campaigns, events):
    """The LP, written out: a row for each limit, each request, and each label in a request."""
    bids = [(e, c, e["bids"][c.id] * 1e6) for e in events for c in campaigns if c.id in e["bids"]]
    rows, limits = {}, {}
    for at, (request, campaign, price) in enumerate(bids):
        entries = [(request["id"], 1, request.get("slots", 1))]
        entries += [((request["id"], each), 1, 1) for each in campaign.exclusion or ()]
        if limit := campaign.daily_impressions or campaign.daily_budget_micros:
            entries += [(campaign.id, 1 if campaign.daily_impressions else price, limit)]
        for name, use, limits[name] in entries:
            rows.setdefault(name, np.zeros(len(bids)))[at] = use
    values = [-price for *_, price in bids]
    return -linprog(values, list(rows.values()), list(limits.values()), bounds=(0, 1)).fun


@pytest.mark.parametrize(("seed", "most_labels"), [(1, 0), (2, 1), (3, 1), (4, 2)])
def test_the_optimum_is_the_lps_and_with_several_labels_is_above_it(seed, most_labels):
    campaigns, events = market(seed, 150, most_labels)
    exact, found = exact_optimum(campaigns, events), replayed(campaigns, events, optimum=True)[1]
    assert exact - 1 <= found.optimum_micros <= exact * (1.001 if most_labels < 2 else 1.2)


def test_the_live_bound_counts_each_rivalry_once_a_request():
    campaigns, events = market(2, 100, most_labels=1)
    campaigns = [Campaign(id=each.id, exclusion=each.exclusion) for each in campaigns]
    tallies = []

    def add(_, run, part, outcome):
        tallies.extend(tally(part.batch, outcome, run.engine.catalog, {}).values())

    _, run = replayed(campaigns, events, also=add)
    assert sum(each.surplus for each in tallies) == run.value_micros


def test_a_report_counts_one_chance_a_request():
    found = []
    replayed(
        CARS,
        [event("e", slots=2)],
        also=lambda _, __, part, outcome: found.extend(
            zip(
                part.batch.campaign.tolist(), bid_results(part.batch, outcome).tolist(), strict=True
            )
        ),
    )
    counted = sorted(each for each in found if each[1] != BidResult.NOT_RUNNING)
    assert counted == list(enumerate([BidResult.WON, BidResult.OUTBID] * 2))


def test_a_plan_has_each_rivalry_in_one_slot_of_a_request():
    candidates = Candidates(Catalog([*CARS[:2], CARS[3]]))
    (arrivals,) = log_of([event(at, slots=2) for at in range(20)])
    planned = candidates.for_planning(candidates.batch(arrivals)[0])
    hands = [each.tolist() for each in np.split(planned.campaign, planned.starts[1:-1])]
    assert all(sorted(hands[at : at + 2]) == [[0, 1], [2]] for at in range(0, 40, 2))


def test_a_forecast_knows_that_a_contract_wins_one_slot_of_a_request():
    catalog = Catalog([Campaign(id="deal", cpm_micros=10**6, daily_impressions=150)])
    log = log_of([event(at, at * DAY // 100, slots=4) for at in range(100)])
    day = date(2026, 3, 4)
    found = check_availability(outlook_of_log(catalog, log, []), [], day, day, tolerance=0.02)
    assert found.contracts[0].eligible == pytest.approx(100, abs=1)


def test_a_contract_that_must_displace_others_is_delivered():
    deal = Campaign(id="deal", cpm_micros=10**6, penalty_cpm_micros=10**7, daily_impressions=800)
    others = [Campaign(id=f"c{at}", cpm_micros=(4 + at) * 10**6) for at in range(4)]
    history, events = (
        [event(f"{day}.{at}", day * DAY + at * DAY // 1000, slots=4) for at in range(1000)]
        for day in (-1, 0)
    )
    _, run = replayed([deal, *others], events, "adaptive", history, optimum=True)
    assert run.campaigns[0].impressions >= 795
    assert run.ratio > 0.995
