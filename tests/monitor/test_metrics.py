from collections import Counter
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from adalloc.ledger.redis.ledger import overwrite, read_snapshot
from adalloc.local.processes import free_port
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.causes import Cause, Why
from adalloc.model.ledger import TOTAL, Ledger
from adalloc.model.periods import HOUR
from adalloc.model.progress import Position
from adalloc.monitor.ledger_metrics import LedgerMetrics
from adalloc.monitor.page import StatusCache
from adalloc.monitor.reader import StatusReader
from tests.support.events import MIDNIGHT

ODD_NAME = '<script>"=1+1\\'


def samples(site, cap=500, elected=True, status=None):
    """As Prometheus would read them."""
    source = SimpleNamespace(status=lambda: status) if status else StatusCache(site.settings)
    text = LedgerMetrics(source, cap, lambda: elected).text()
    families = text_string_to_metric_families(text.decode())
    return [each for family in families for each in family.samples]


def named(found, name):
    return [each for each in found if each.name == f"adalloc_{name}"]


@pytest.fixture
def noon(site):
    """Nothing is spent, so the one campaign with a budget is behind."""
    site.load(
        Campaign(id="ended", end="2020-01-01"),
        Campaign(id="first"),
        Campaign(id="second"),
        Campaign(id=ODD_NAME, daily_budget_micros=1_000_000),
    )
    position = {0: Position(next_offset=0, clock=1000 * MIDNIGHT + 12 * HOUR)}
    ledger = Ledger({TOTAL: np.zeros((4, 2), np.int64)})
    assert overwrite(site.store, read_snapshot(site.store), ledger, position, {})
    return site


@pytest.mark.parametrize("cap", range(5))
def test_the_cap_keeps_what_is_off_pace_and_drops_what_has_ended_first(noon, cap):
    found = samples(noon, cap)
    series = Counter(each.labels["campaign"] for each in found if "campaign" in each.labels)
    assert series.keys() == set([ODD_NAME, "first", "second", "ended"][:cap])
    assert named(found, "campaigns_omitted")[0].value == 4 - cap
    assert sum(each.value for each in named(found, "campaigns")) == 4


def test_a_campaign_off_pace_says_why_and_unknown_figures_have_no_series(noon):
    found = samples(noon)
    [off] = named(found, "campaign_off_pace_ratio")
    assert (off.labels["campaign"], off.labels["pace"]) == (ODD_NAME, "behind")
    assert "won nothing" in off.labels["why"]
    assert off.value == 1
    assert [each.value for each in named(found, "campaign_daily_budget_micros")] == [1_000_000]
    assert named(found, "competitive_ratio") == named(found, "forecast_error_ratio") == []


def test_the_forecasts_error_and_a_flights_chance_and_cause_are_exported(noon):
    status = StatusReader(noon.store).read()
    status.forecast_error, short = 0.07, status.campaigns[0]
    short.flight_chance = 0.2
    short.blame_flight_on(Why(Cause.OUTBID, 0.8, ("shoes", "bank")))
    found = samples(noon, status=status)
    assert named(found, "forecast_error_ratio")[0].value == 0.07
    assert named(found, "campaign_flight_chance_ratio")[0].value == 0.2
    [why] = named(found, "campaign_flight_shortfall_info")
    assert why.labels["why"] == "other campaigns win some of its traffic: bank, shoes"


def test_a_worker_that_is_not_elected_exports_no_ledger_figures(noon):
    assert samples(noon, elected=False) == []


def test_figures_that_are_kept_end_with_the_election_and_follow_the_status(noon):
    reader, elected = StatusReader(noon.store), [True]
    status_cache = SimpleNamespace(status=cache(reader.read))
    ledger = LedgerMetrics(status_cache, 500, lambda: elected[0])
    assert b'campaign="first"' in ledger.text()
    noon.load(Campaign(id="newer"))
    assert b"newer" not in ledger.text()
    status_cache.status.cache_clear()
    assert b'campaign="newer"' in ledger.text()
    elected[0] = False
    assert ledger.text() == b""


@pytest.mark.parametrize(("versions_behind", "shown"), [(0, "lent"), (1, "ended")])
def test_a_workers_campaigns_are_borrowed_only_while_current(noon, versions_behind, shown):
    version = read_snapshot(noon.store).campaigns_version - versions_behind
    lent = Catalog([Campaign(id="lent")], version=version)
    assert StatusReader(noon.store, lambda: (lent, None)).read().campaigns[0].id == shown


def test_a_scrape_outlives_redis(make_site):
    assert samples(make_site(redis_url=f"redis://127.0.0.1:{free_port()}")) == []
