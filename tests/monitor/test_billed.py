"""What operators see of campaigns that are billed on notices, through a real worker."""

import pytest

from adalloc.ledger.redis.holds import read_open
from adalloc.model.campaign import Campaign
from adalloc.monitor import metrics
from adalloc.monitor.ledger_metrics import LedgerMetrics
from adalloc.monitor.page import StatusCache
from adalloc.monitor.reader import StatusReader
from tests.support.bench import Bench
from tests.support.events import bidding, event
from tests.support.notices import notify, serve_notices


def tokens_of(site, count, campaign):
    return [d["token"] for d in site.decisions(count).values() if d["campaign"] == campaign]


def test_every_figure_is_what_was_billed_and_goals_are_as_booked(site):
    site.load(
        Campaign(id="seen", billing="impression", daily_impressions=1000, pacing="asap"),
        Campaign(id="clicked", billing="click", daily_clicks=50, pacing="asap"),
        Campaign(id="plain"),
    )
    site.send([*bidding(40, {"seen": 0.001}), *bidding(10, {"clicked": 0.5}, 40, 40)])
    site.send(bidding(5, {"plain": 0.002}, 50, 50))
    with Bench(site) as bench:
        bench.serve(55)
        notify(site, *(("impression", each) for each in tokens_of(site, 55, "seen")[:20]))
        notify(site, *(("click", each) for each in tokens_of(site, 55, "clicked")[:2]))
        serve_notices(bench, 22)

    status = site.status()
    seen, clicked, plain = status["campaigns"]
    assert (status["revenue_micros"], status["impressions"]) == (1_030_000, 27)
    fields = "spend_micros", "impressions", "held_micros", "goal_impressions", "unit"
    assert list(map(seen.get, fields)) == [20_000, 20, 20_000, 1000, "impressions"]
    assert seen["show_rate"] == pytest.approx(0.5, abs=0.02)
    fields = "spend_micros", "clicks", "goal_clicks", "goal_impressions", "daily_impression_limit"
    assert list(map(clicked.get, fields)) == [1_000_000, 2, 50, None, None]
    assert clicked["unit"] == "clicks"
    assert (plain["clicks"], plain["held_micros"], plain["show_rate"]) == (0, 0, None)

    assert "2 of 50" in site.run("status").out
    chart = StatusReader(site.store).chart("clicked")
    assert (chart.unit, chart.even[-1][1]) == ("clicks", 50)
    text = LedgerMetrics(StatusCache(site.settings), 10, lambda: True).text().decode()
    held = metrics.BY_HOLDING_CAMPAIGN["held_micros"].name
    assert f'{held}{{campaign="seen"}} 20000' in text
    assert f'{held}{{campaign="plain"}}' not in text


def test_a_campaign_whose_notices_have_stopped_comes_first(site):
    site.load(Campaign(id="plain"), Campaign(id="a", billing="impression"))
    site.send(bidding(20, {"a": 0.001}))
    with Bench(site) as bench:
        bench.serve(20)
        notify(site, *(("impression", each) for each in tokens_of(site, 20, "a")))
        serve_notices(bench, 20)
        site.send(bidding(2, {"plain": 1}, 20, 900))
        bench.serve(2)
        bench.step_until(lambda: bench.watch.look(site.broker) or not read_open(site.store)[1])
        site.send([*bidding(80, {"a": 0.001}, 22, 1000), *bidding(20, {"plain": 1}, 102, 1900)])
        bench.serve(100)
        bench.step_until(
            lambda: bench.watch.look(site.broker) or site.status()["campaigns"][1]["is_silent"]
        )
    assert "its notices have stopped" in site.run("status").out.splitlines()[-2]


def test_a_hold_above_the_floor_counts_in_the_bound_though_it_is_worth_less(site):
    site.load(Campaign(id="a", billing="impression"))
    early = [event(f"e{at}", at, bids={"a": 0.001}, floor=0.0009) for at in range(20)]
    late = [event(f"l{at}", 1000 + at, bids={"a": 0.001}, floor=0.0009) for at in range(20)]
    with Bench(site) as bench:
        site.send(early)
        bench.serve(20)
        notify(site, *(("impression", each) for each in tokens_of(site, 20, "a")[:10]))
        serve_notices(bench, 10)
        site.send(late)
        bench.serve(20)
    status = site.status()
    assert status["value_micros"] == pytest.approx(20_000 + 20_000 * 11 / 21, abs=20)
    assert status["optimum_bound_micros"] == status["value_micros"]
