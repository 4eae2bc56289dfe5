import numpy as np

from adalloc.allocators import make_allocator
from adalloc.engine.candidates import Candidates
from adalloc.engine.decide import Engine
from adalloc.engine.frequency import caps_of
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.ledger import Ledger
from tests.support.events import DAY, HOUR, event, log_of, outcomes, replayed


def test_a_batch_over_midnight_charges_each_date_and_leaves_the_ledger_alone():
    campaign = Campaign(id="a", advertiser="x", advertiser_timezone="Asia/Tokyo")
    catalog = Catalog([campaign], rows={"advertiser:x": 0, "campaign:a": 1})
    engine = Engine(Candidates(catalog), make_allocator("greedy"), None)
    bids = {14: 0.000001, 16: 0.00002, 25: 0.0003}  # by hour; Tokyo's midnight is at 15
    arrivals = next(log_of([event(at, at * HOUR, bids={"a": bids[at]}) for at in bids]))
    batch, _ = engine.candidates.batch(arrivals)
    caps, ledger = (
        caps_of(batch, arrivals.events, catalog, b""),
        Ledger({"total": np.ones((2, 2), int)}),
    )
    charges = engine.decide(batch, ledger, caps, caps.cap).charges.tables
    assert {name: table.tolist() for name, table in charges.items()} == {
        "total": [[321, 3], [321, 3]],
        "day:2026-03-04": [[1, 1], [21, 2]],
        "day:2026-03-05": [[320, 2], [300, 1]],
    }
    assert engine.tables_for(arrivals.time) == set(charges)
    assert {name: table.sum() for name, table in ledger.tables.items()} == {"total": 4}


def test_events_that_cross_midnight_back_and_forth_draw_on_their_own_dates():
    seconds = [-4, 1, -3, 2, -2, 3]
    events = [event(at, DAY + at, bids={"a": 1}) for at in seconds]
    decisions, _ = replayed([Campaign(id="a", daily_impressions=2)], events)
    assert outcomes(decisions) == ["a"] * 4 + ["limit_reached"] * 2


def test_a_total_outlasts_the_days_that_are_forgotten():
    events = [event(at, at * 12 * HOUR, bids={"a": 1}) for at in range(20)]
    campaign = Campaign(id="a", daily_impressions=1, total_budget_micros=7_000_000)
    decisions, _ = replayed([campaign], events, chunk=1)
    assert outcomes(decisions) == ["a", "limit_reached"] * 7 + ["limit_reached"] * 6


def test_campaigns_share_their_advertisers_budget_and_keep_their_own():
    campaigns = [
        Campaign(id="a", advertiser="x", daily_budget_micros=2_000_000),
        Campaign(id="b", advertiser="x", advertiser_daily_budget_micros=3_000_000),
        Campaign(id="c", advertiser="y"),
    ]
    events = [event(at, at * 4 * HOUR, bids={name: 1}) for at, name in enumerate("aaabbcb")]
    expected = ["a", "a", "limit_reached", "b", "limit_reached", "c", "b"]
    assert outcomes(replayed(campaigns, events)[0]) == expected
