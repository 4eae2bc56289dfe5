from collections import defaultdict

import pytest
from scipy import sparse
from scipy.optimize import linprog

from adalloc.model.campaign import Campaign
from adalloc.replay import replay
from tests.support.events import bidding, event, log_of
from tests.support.markets import eligible_bids, limits_drawn_on, random_campaigns, random_events


def exact_optimum(campaigns, events):
    """The fractional allocation, with a variable for each bid and a row for each limit."""
    values, rows, sizes = [], defaultdict(dict), {}
    for each in events:
        for campaign, price in eligible_bids(campaigns, each):
            for key, size, use in [(each["id"], 1, 1), *limits_drawn_on(campaign, each, price)]:
                rows[key][len(values)], sizes[key] = use, size
            values.append(-price - (campaign.penalty_cpm_micros or 0) / 1000)
    uses = sparse.dok_array((len(rows), len(values)))
    for at, row in enumerate(rows.values()):
        for column, use in row.items():
            uses[at, column] = use
    return -linprog(values, A_ub=uses, b_ub=[sizes[key] for key in rows], method="highs").fun


def solved(campaigns, events, chunk=5000):
    result = replay(campaigns, log_of(events, chunk), allocators=["greedy"])
    return result.runs[0], result.optimum_gap


@pytest.mark.parametrize("seed", range(12))
def test_the_optimum_is_that_of_the_linear_program_and_never_below_it(seed):
    campaigns = random_campaigns(seed)
    events = random_events(seed, campaigns, 300, hours=60)
    exact, (run, gap) = exact_optimum(campaigns, events), solved(campaigns, events, chunk=70)
    assert exact - 1 <= run.optimum_micros <= exact * 1.001
    assert run.optimum_micros * (1 - gap) <= exact + 1
    assert run.value_micros < exact
    assert run.ratio == run.value_micros / run.optimum_micros


def test_hindsight_keeps_a_budget_for_the_traffic_that_nobody_else_wants():
    campaigns = [Campaign(id=name, daily_budget_micros=10_000_000) for name in "ab"]
    events = bidding(10, {"a": 1, "b": 1}) + bidding(10, {"a": 1}, first=10, second=10)
    run, _ = solved(campaigns, events)
    assert (run.value_micros, run.ratio) == (10_000_000, pytest.approx(0.5, rel=1e-3))


@pytest.mark.parametrize(
    ("rule", "value", "optimum"),
    [
        ({}, 8, 8),
        ({"frequency_cap": 1}, 5, 8),
        ({"frequency_cap": "1 per 24 hours; 2 per week"}, 5, 8),
        ({"priority": -1}, 4, 8),
        ({"daily_budget_micros": 3_000_000}, 5, 5.5),  # one and a half of the four
    ],
)
def test_the_optimum_ignores_caps_and_tiers_and_may_split_an_impression(rule, value, optimum):
    events = [event(at, at, bids={"a": 2, "b": 1}, user="u") for at in range(4)]
    run, _ = solved([Campaign(id="a", **rule), Campaign(id="b")], events)
    assert run.value_micros == value * 1e6
    assert run.optimum_micros == pytest.approx(optimum * 1e6, rel=1e-3)


@pytest.mark.parametrize("events", [[], bidding(3, {}), bidding(3, {"a": 1}), bidding(3, {"b": 0})])
def test_where_nothing_can_be_earned_the_ratio_is_one(events):
    run, gap = solved([Campaign(id="a", daily_budget_micros=0), Campaign(id="b")], events)
    assert (run.optimum_micros, run.ratio, gap) == (0, None, 0)
