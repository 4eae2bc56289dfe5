import pytest

from adalloc.engine.candidates import Candidates
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.ledger import Ledger
from adalloc.trainer.flights.planning import plan_flights
from adalloc.trainer.plan_input import look_ahead
from adalloc.trainer.pricing import Pricing
from tests.support.desk import forecast_at, traffic


@pytest.mark.parametrize(
    ("new", "old", "worse"), [(0.5, 1, True), (2, 1, True), (1.02, 1, False), (1, 0.5, False)]
)
def test_prices_are_worse_only_if_clearly_further_from_the_best(new, old, worse):
    catalog = Catalog([Campaign(id=name, daily_impressions=6000) for name in "ab"])
    seen = traffic([[1000, 1000], [0, 1000]], 1000, -24, 0, scatter=0.4)
    forecast = forecast_at(0, catalog, seen)
    flights = plan_flights(catalog, forecast, Ledger(), None)
    plan_input, _ = look_ahead(Candidates(catalog), forecast, Ledger(), flights)
    pricing = Pricing(plan_input, flights, forecast)
    best = pricing.solve(None, 50)
    assert pricing.is_worse(best._replace(price=best.price * new), best.price * old) == worse
