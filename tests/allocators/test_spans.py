"""Weekly and monthly budgets are paced like flights over their periods."""

from datetime import date

import pytest

from adalloc.model.campaign import Campaign
from tests.support.desk import Desk, traffic
from tests.support.events import DAY, HOUR, bidding, outcomes, replayed

KINDS, FILLER = [[5000, 1000]], Campaign(id="filler")


@pytest.mark.parametrize("owner", ["", "advertiser_"])
def test_a_week_is_spread_over_its_days_and_the_next_starts_at_its_own_pace(owner):
    """From Friday, so three days have the first week's budget."""
    shop = Campaign(id="shop", advertiser="acme", **{f"{owner}weekly_budget_micros": 10_500_000})
    desk = Desk([shop, FILLER], traffic(KINDS, 100, -24, 48))
    days = desk.run(traffic(KINDS, 100, 48, 168), 3 * HOUR * 1000).spend(0, range(48, 169, 24))
    assert days == pytest.approx([3_500_000] * 3 + [1_500_000] * 2, rel=0.04)
    assert 10_450_000 <= days[:3].sum() <= 10_500_000


def test_with_no_plan_a_month_is_spread_by_the_clock():
    shop = Campaign(id="shop", monthly_budget_micros=28 * 500_000)  # 28 days of March are left
    desk = Desk([shop, FILLER])
    desk.serve(traffic(KINDS, 100, 0, 48))
    assert desk.spend(0, [0, 24, 48]) == pytest.approx([500_000] * 2, rel=0.04)


def test_replay_knows_each_months_budget_in_its_optimum_and_in_what_was_due():
    shop = Campaign(id="shop", monthly_budget_micros=30_000, start=date(2026, 3, 30))
    log = bidding(5 * 48, {"shop": 0.001}, second=26 * DAY, every=HOUR // 2)
    decisions, run = replayed([shop], log, optimum=True)
    assert [outcomes(part).count("shop") for part in (decisions[:96], decisions[96:])] == [30, 30]
    assert run.optimum_micros == pytest.approx(60_000, rel=1e-3)
    assert run.campaigns[0].budget_micros == 30_000 + 3000  # and three of April's thirty days
