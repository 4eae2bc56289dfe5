import numpy as np
import pytest

from adalloc.engine.candidates import Candidates
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.ledger import Ledger
from adalloc.trainer.flights.planning import plan_flights
from adalloc.trainer.forecast import Forecast
from adalloc.trainer.plan_input import look_ahead
from adalloc.trainer.pricing import Pricing
from adalloc.trainer.trial import FOLDS, is_worse, split
from tests.support.desk import at, history_of, traffic


def inputs_at(hour, rate=1000):
    campaigns = [Campaign(id=name, daily_impressions=6 * rate) for name in "ab"]
    history = history_of(traffic([[1000, 1000], [0, 1000]], rate, -24, hour, scatter=0.4))
    forecast = Forecast(history, len(campaigns), at(hour))
    catalog, ledger = Catalog(campaigns), Ledger()
    flights = plan_flights(catalog, history, ledger, at(hour), 0.0, None)
    return look_ahead(Candidates(catalog), forecast, ledger, flights, at(hour))[0], flights


def plan_input_at(hour, rate=1000):
    return inputs_at(hour, rate)[0]


def test_held_out_events_are_unseen_by_the_solver_and_each_part_stands_for_all_traffic():
    plan_input = plan_input_at(0)
    solved_on, tried_on = split(plan_input)
    draw = plan_input.traffic.draw
    assert not set(draw[solved_on > 0]) & set(draw[tried_on > 0])
    assert (tried_on > 0).mean() == pytest.approx(1 / FOLDS, rel=0.1)
    assert [solved_on.sum(), tried_on.sum()] == pytest.approx([plan_input.weight.sum()] * 2)


def test_the_next_round_holds_out_other_events():
    first, second = (
        set(plan_input.traffic.draw[split(plan_input)[1] > 0])
        for plan_input in map(plan_input_at, (0, 0.25))
    )
    assert first
    assert not first & second


def test_a_tiny_sample_is_all_solved_on():
    plan_input = plan_input_at(0, rate=10)
    solved_on, tried_on = split(plan_input)
    assert np.array_equal(solved_on, plan_input.weight)
    assert not tried_on.any()


@pytest.mark.parametrize(
    ("new", "old", "worse"), [(0.5, 1, True), (2, 1, True), (1.02, 1, False), (1, 0.5, False)]
)
def test_prices_are_worse_only_if_clearly_further_from_the_best(new, old, worse):
    plan_input, flights = inputs_at(0)
    pricing, (solved_on, tried_on) = Pricing(plan_input, flights), split(plan_input)
    best = pricing.solve(solved_on, (0.1, 0.02, 0.004), None, 50)
    tried = best._replace(price=best.price * new)
    assert is_worse(pricing, tried, best.price * old, tried_on) == worse
