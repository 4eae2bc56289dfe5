from datetime import date, datetime

import pytest

from adalloc.model.campaign import Campaign


@pytest.mark.parametrize("end", [date(2026, 3, 9), datetime.fromisoformat("2026-03-09T00:00")])
def test_a_stored_campaign_keeps_its_last_day(end):
    campaign = Campaign(id="a", start=date(2026, 3, 1), end=end)
    assert Campaign.model_validate_json(campaign.model_dump_json()) == campaign
