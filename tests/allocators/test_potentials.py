import math
from itertools import islice, pairwise

import numpy as np
import pytest
from scipy.optimize import linprog

from adalloc.allocators import make_allocator
from adalloc.allocators.day import RestOfDay
from adalloc.allocators.potentials import Potentials
from adalloc.allocators.potentials.expected import ExpectedInstance
from adalloc.allocators.potentials.exponential import stage_ends
from adalloc.allocators.potentials.inputs import PERIOD
from adalloc.formats.codecs import make_codec
from adalloc.local.synthetic.logs import FIRST_DAY, day_of_records
from adalloc.local.synthetic.market import Market
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.ledger import Ledger
from adalloc.model.periods import DAY
from adalloc.replay import replay
from benchmarks.paper_instances import (
    MIDNIGHT,
    UNIT,
    Instance,
    batch_of,
    lognormal,
    plan_for,
    serve,
)

PERIODS = DAY // PERIOD


def expected_instance(instance, kind):
    left = np.stack([instance.budgets, np.full(len(kind), np.inf)], axis=1)
    batch, used = batch_of(instance.bids), np.zeros(left.shape, np.int64)
    return ExpectedInstance.of(
        RestOfDay(
            instance._replace(budgets=0 * kind + 1).catalog, batch, np.ones(batch.size), used, left
        ),
        kind,
    )


def choose(row, room, kind, phi, psi):
    """Line 3 of every algorithm, among the bids that fit."""
    able = [i for i, bid in enumerate(row) if 0 < bid <= room[i]]
    best = min(able, key=lambda i: row[i] * (phi[i] - psi[kind[i]]), default=-1)
    return best if best >= 0 and phi[best] < psi[kind[best]] else -1


def algorithm_4(instance, kind, use, profit, eps, gamma):
    """`use` is c_i(t) and `profit` W_i(t), a row for each request. Constant rows make 1 and 3."""
    c, w = instance.budgets, profit.sum(axis=0)
    x, y = np.zeros(len(c)), np.zeros(len(w))
    for s, row in enumerate(instance.bids):
        later = slice(s + 1, None)
        phi = (1 + eps) ** (x / (gamma * c) - 1 / gamma) / c
        phi *= (1 + eps * use[later] / ((1 + eps) * c * gamma)).prod(axis=0)
        psi = (1 - eps) ** (y / (gamma * w) - (1 - eps) / (gamma * (1 + eps))) / w
        psi *= (1 - eps * profit[later] / ((1 + eps) * w * gamma)).prod(axis=0)
        if (best := choose(row, c - x, kind, phi, psi)) >= 0:
            x[best] += row[best]
            y[kind[best]] += row[best]
        yield best


def algorithm_2(instance, eps, gamma):
    (bids, c), m, stages = instance, len(instance.bids), round(math.log2(1 / eps))
    log_term, w_max, room = math.log((len(c) + 1) * 3 * stages / eps), bids.max(), c.copy()
    yield from [-1] * int(eps * m)
    for r in range(stages):
        t, before = int(eps * m * 2**r), int(eps * m * 2 ** max(r - 1, 0))
        ex, ex_before = (min(math.sqrt(4 * gamma * m * log_term / n), 0.5) for n in (t, before))
        solved = expected_instance(Instance(bids[t - before : t], c * before / m), 0 * c)
        z = solved.profit(solved.best().wins)[0] / (1 + ex_before) * m / before
        ey = min(math.sqrt(2 * w_max * m * log_term / (t * z)), 0.5)
        cost_step, reward_step = 1 + ex / (m * gamma), 1 - ey * z / (m * w_max)
        phi = ex / (gamma * c) * cost_step ** (t - 1) / (1 + ex) ** ((1 + ex) * t / (m * gamma))
        psi = ey / w_max * reward_step ** (t - 1) / (1 - ey) ** ((1 - ey) * t * z / (m * w_max))
        for row in bids[t : 2 * t]:
            if (best := choose(row, room, [0] * len(c), phi, [psi])) >= 0:
                room[best] -= row[best]
                phi[best] *= (1 + ex) ** (row[best] / (gamma * c[best]))
                psi *= (1 - ey) ** (row[best] / w_max)
            phi, psi = phi / cost_step, psi / reward_step
            yield best


def winners(rule, instance, forecast=None):
    catalog, batch = instance.catalog, batch_of(instance.bids)
    plan = plan_for(rule, catalog, batch if forecast is None else batch_of(forecast))
    return serve(rule, catalog, batch, plan).campaign


def spend_of(instance, won):
    return (instance.bids * (won[:, None] == np.arange(len(instance.budgets)))).sum(axis=0)


def changing_market(seed, events):
    rng = np.random.default_rng(seed)
    bids = lognormal(rng, 4, events, 2).bids
    bids[: events // 2, 0] = 0
    return Instance(bids, (bids.sum(axis=0) * rng.uniform(0.2, 0.8, 4)).astype(np.int64))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("fair", [False, True])
@pytest.mark.parametrize("algorithm", [1, 3, 4])
def test_the_compiled_rule_is_algorithm_1_3_or_4(algorithm, fair, seed):
    m, kind = 40 * PERIODS, np.arange(4) * fair
    instance = changing_market(seed, m)
    expected = expected_instance(instance, kind)
    wins, event = expected.best().wins, expected.day.traffic.event
    use, profit = np.tile(instance.budgets / m, (m, 1)), np.tile(expected.assured(wins) / m, (m, 1))
    for period in np.split(np.arange(m), PERIODS):
        if algorithm == 3:
            part = expected.part(period)
            profit[period] = part.assured(part.best().wins) / len(period)
        if algorithm == 4:
            planned = wins * np.isin(event, period) / len(period)
            use[period], profit[period] = expected.day.use(planned)[:, 0], expected.profit(planned)
    rule = Potentials(algorithm=algorithm, epsilon=0.2, gamma=0.01, fair=fair, leftovers=False)
    printed = list(algorithm_4(instance, kind, use, profit, 0.2, 0.01))
    assert winners(rule, instance).tolist() == printed
    assert set(printed) == {-1, 0, 1, 2, 3}


def winners_by_stage(rule, instance):
    """With a plan as each stage begins, whose forecast holds nothing but the requests' times."""
    catalog, batch, ledger = instance.catalog, batch_of(instance.bids), Ledger()
    blank = batch_of(0 * instance.bids)
    for first, last in pairwise([0, *stage_ends(batch.size, rule.epsilon)]):
        coming, now = blank.between(first, batch.size), int(batch.time[first])
        plan = plan_for(rule, catalog, coming, None, ledger, now, seen=batch.between(0, first))
        outcome = serve(rule, catalog, batch.between(first, last), plan, ledger)
        ledger.add(outcome.charges)
        yield from outcome.campaign.tolist()


@pytest.mark.parametrize("seed", range(3))
def test_the_compiled_rule_is_algorithm_2_and_needs_no_forecast_of_the_bids(seed):
    instance = changing_market(seed, 2400)
    instance.bids[:300] //= 3  # so that each stage has another optimum
    instance.bids[0, 1] = instance.bids.max()  # w_max, which the paper is given
    rule = Potentials(algorithm=2, epsilon=1 / 8, gamma=0.001, leftovers=False)
    printed = list(algorithm_2(instance, 1 / 8, 0.001))
    assert list(winners_by_stage(rule, instance)) == printed
    assert set(printed) == {-1, 0, 1, 2, 3}


def test_the_trainer_gives_algorithm_2_the_events_of_the_day():
    market = Market(seed=1, campaigns=4, events=300)
    morning = islice(day_of_records(market, FIRST_DAY), 6)
    log = [make_codec().decode(part)[0] for part in morning if part]
    spec = "potentials:algorithm=2:leftovers=false"
    # With none it would only watch.
    assert replay(market.campaigns("free"), log, (), [spec]).runs[0].value_micros > 0


@pytest.mark.parametrize("seed", range(3))
def test_the_estimated_optimum_is_feasible_and_within_a_percent_of_highs(seed):
    instance = changing_market(seed, 600)
    expected = expected_instance(instance, np.zeros(4, np.int64))
    wins = expected.best().wins
    assert (expected.day.use(wins)[:, 0] <= instance.budgets * (1 + 1e-9)).all()
    assert np.bincount(expected.day.traffic.event, wins).max() <= 1 + 1e-9
    assert expected.profit(wins)[0] == pytest.approx(instance.optimum(), rel=0.01)


# The first campaign outbids the others, and must be kept for the events that only it wants.
KINDS = np.array([[10, 9, 0], [10, 0, 9], [10, 0, 0], [0, 2, 3]]) * UNIT // 10
EVENTS = 120_000
BUDGETS = np.array([30_000, 29_000, 29_000]) * UNIT


def ratios(rule, forecast, benchmark, days=5):
    """On days drawn period by period from the forecast, which is a pattern of KINDS."""
    catalog, pattern = Instance(KINDS, BUDGETS).catalog, np.reshape(forecast, (PERIODS, -1))
    weight = np.full(pattern.size, EVENTS / pattern.size)
    plan = plan_for(rule, catalog, batch_of(KINDS[pattern.ravel()]), weight)
    assert plan.learned["printed"].all()
    for rng in map(np.random.default_rng, range(days)):
        drawn = rng.choice(pattern, EVENTS // PERIODS, axis=1).ravel()
        yield Instance(KINDS[drawn], BUDGETS).earned_by(rule, plan) / benchmark


def optimum_of(pattern):
    return Instance(KINDS[pattern], BUDGETS).optimum(np.full(len(pattern), EVENTS / len(pattern)))


STEADY = [0, 1, 2, 3] * PERIODS
MORNING, EVENING = [0, 1, 0, 1], [2, 2, 3, 3]
CHANGING = MORNING * (PERIODS // 2) + EVENING * (PERIODS // 2)


def test_algorithm_1_meets_theorem_3_2_where_greedy_choices_do_not():
    epsilon, optimum = 0.03, optimum_of(STEADY)
    assert UNIT / BUDGETS.min() <= epsilon**2 / (4 * math.log(2 * 4 / epsilon))
    assert (
        min(ratios(Potentials(algorithm=1, epsilon=epsilon, leftovers=False), STEADY, optimum))
        >= 1 - 2 * epsilon
    )
    greedy = Instance(np.tile(KINDS, (EVENTS // 4, 1)), BUDGETS)
    assert greedy.earned_by(make_allocator("greedy")) < (1 - 2 * epsilon) * optimum


def test_algorithm_2_meets_theorem_2_2_where_greedy_choices_do_not():
    instance = Instance(np.random.default_rng(0).choice(KINDS, 4 * EVENTS), 4 * BUDGETS)
    rule, optimum = (
        Potentials(algorithm=2, epsilon=1 / 32, leftovers=False),
        4 * optimum_of(STEADY),
    )
    won = np.fromiter(winners_by_stage(rule, instance), np.int64)
    greedy = instance.earned_by(make_allocator("greedy"))
    assert spend_of(instance, won).sum() >= (1 - 4 * rule.epsilon) * optimum > greedy


def test_algorithms_3_and_4_reach_their_benchmarks_on_traffic_that_changes():
    by_period, whole = (optimum_of(MORNING) + optimum_of(EVENING)) / 2, optimum_of(CHANGING)
    assert by_period < 0.9 * whole
    for algorithm, benchmark in ((3, by_period), (4, whole)):
        rule = Potentials(algorithm=algorithm, epsilon=0.03, leftovers=False)
        assert min(ratios(rule, CHANGING, benchmark, days=3)) >= 1 - 2 * rule.epsilon


def max_min_share(bids, counts, budgets, members, entitled):
    """By HiGHS, with a variable for each cell of `bids` and then the share."""
    rows, campaigns = bids.shape
    spend = np.tile(np.eye(campaigns), rows) * bids.ravel()
    supply = np.kron(np.eye(rows), np.ones(campaigns))
    column = np.concatenate([np.zeros(rows + campaigns), entitled])
    matrix = np.column_stack([np.vstack([supply, spend, -members @ spend]), column])
    limits = np.concatenate([counts, budgets, np.zeros(len(entitled))])
    return -linprog(np.append(np.zeros(bids.size), -1), matrix, limits).fun


@pytest.mark.parametrize("algorithm", [1, 4])
def test_fairness_lifts_the_worst_off_advertiser_to_the_max_min_share(algorithm):
    kinds, owners = np.array([[9, 0, 3, 0], [0, 9, 2, 4]]) * 100, ["big", "big", "small", None]
    budgets, members = np.array([18, 18, 6, 7]) * 10**6, np.array([[1, 1, 0, 0], *np.eye(4)[2:]])
    catalog = Catalog(
        [
            Campaign(id=f"c{at}", advertiser=owner, daily_budget_micros=budget)
            for at, (owner, budget) in enumerate(zip(owners, budgets.tolist(), strict=True))
        ]
    )
    instance = Instance(np.random.default_rng(0).choice(kinds, 48_000), budgets)
    forecast, entitled = batch_of(np.tile(kinds, (PERIODS, 1))), members @ budgets

    def least_share(fair):
        rule = Potentials(algorithm=algorithm, epsilon=0.04, fair=fair)
        plan = plan_for(rule, catalog, forecast, np.full(forecast.size, 48_000 / forecast.size))
        won = serve(rule, catalog, batch_of(instance.bids), plan).campaign
        return (members @ spend_of(instance, won) / entitled).min()

    best = max_min_share(kinds, [24_000] * 2, budgets, members, entitled)
    assert least_share(True) >= (1 - 2 * 0.04) * best > 2 * least_share(False)


def test_new_plans_carry_the_potentials_on_and_recover_what_was_held_back():
    instance, rule = (
        changing_market(0, 12_000),
        Potentials(epsilon=0.1, gamma=0.002, leftovers=False),
    )
    catalog, batch, ledger, earned = instance.catalog, batch_of(instance.bids), Ledger(), 0
    for first in range(0, batch.size, 1000):
        rest, now = batch.between(first, batch.size), int(batch.time[first])
        plan = plan_for(rule, catalog, rest, ledger=ledger, now=now)
        outcome = serve(rule, catalog, rest.between(0, 1000), plan, ledger)
        ledger.add(outcome.charges)
        earned += outcome.charge.sum()
    assert earned > 1.03 * spend_of(instance, winners(rule, instance)).sum()
    assert (ledger.used(catalog, MIDNIGHT)[:, 0] <= instance.budgets).all()


@pytest.mark.parametrize("gamma", [0.0, 1e-5])
def test_a_small_market_is_not_sold_off_in_its_first_hours(gamma):
    instance = lognormal(np.random.default_rng(0), 8, 600, 3)
    sold = winners(Potentials(gamma=gamma, leftovers=False), instance) >= 0
    assert sold[:100].mean() < 1.5 * sold.mean()


def test_a_plan_made_with_other_options_is_not_used():
    instance = changing_market(0, 240)
    plan = plan_for(Potentials(), instance.catalog, batch_of(instance.bids))
    fallback = instance.earned_by(make_allocator("weighted-balance"))
    assert instance.earned_by(Potentials(), plan) != fallback
    assert instance.earned_by(Potentials(algorithm=2), plan) == fallback


def test_leftovers_add_to_each_daily_budget_and_change_no_other_campaigns_wins():
    limits = [{"daily_budget_micros": each} for each in BUDGETS.tolist()[:2]]
    limits += [{"daily_impressions": 12_000}, {"total_budget_micros": 3000 * UNIT}]
    catalog = Catalog([Campaign(id=f"c{at}", **limit) for at, limit in enumerate(limits)])
    kinds = np.column_stack([KINDS, [0, 500, 0, 300]])
    batch = batch_of(np.random.default_rng(0).choice(kinds, EVENTS))
    plan = plan_for(Potentials(epsilon=0.1, gamma=0.0004), catalog, batch)
    bare, full = (
        serve(Potentials(epsilon=0.1, leftovers=each), catalog, batch, plan)
        for each in (False, True)
    )
    for campaign in (0, 1):
        before, after = (each.charge[each.campaign == campaign].sum() for each in (bare, full))
        assert 1.05 * before < after <= BUDGETS[campaign]
    for campaign in (2, 3):
        assert (bare.campaign == campaign).any()
        assert ((bare.campaign == campaign) == (full.campaign == campaign)).all()


def test_a_market_outside_the_theorem_starts_from_prices_with_one_warning_a_day(caplog):
    rng, rule = np.random.default_rng(0), Potentials(leftovers=False)
    today, forecast = (lognormal(rng, 20, 1500, 4).bids for _ in range(2))
    instance = Instance(today, (forecast.sum(axis=0) * rng.uniform(0.1, 0.6, 20)).astype(np.int64))
    for _ in range(2):
        earned = spend_of(instance, winners(rule, instance, forecast)).sum()
    (warning,) = caplog.messages
    assert "no guarantee" in warning
    assert f"{100 * (forecast / instance.budgets).max():.3g}% of a limit" in warning
    printed = spend_of(instance, winners(Potentials(gamma=0.0004), instance, forecast)).sum()
    assert earned > 0.97 * instance.optimum() > printed


def test_potentials_that_start_from_prices_still_move_with_the_traffic():
    """Bids are higher than forecast, so the price must rise or the goal fills by noon."""
    rng, catalog = np.random.default_rng(0), Catalog([Campaign(id="goal", daily_impressions=400)])
    forecast, today = (batch_of(rng.integers(1, top, (2000, 1))) for top in (1000, 1400))
    outcome = serve(Potentials(), catalog, today, plan_for(Potentials(), catalog, forecast))
    assert outcome.charge.sum() > 0.93 * np.sort(today.use)[-400:].sum()


def test_a_market_within_the_theorem_gets_no_warning(caplog):
    next(ratios(Potentials(epsilon=0.03), STEADY, 1))
    assert not caplog.messages


def test_a_plan_that_does_not_say_how_it_starts_is_a_printed_one():
    instance, rule = changing_market(0, 600), Potentials(gamma=0.002)
    plan = plan_for(rule, instance.catalog, batch_of(instance.bids))
    earned = instance.earned_by(rule, plan)
    del plan.learned["printed"]
    assert instance.earned_by(rule, plan) == earned
