from datetime import date

import pytest
from pydantic import ValidationError

from adalloc.errors import InputError
from adalloc.model.advertiser import Advertiser, advertisers_of
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.money import NO_LIMIT
from adalloc.model.periods import FOREVER, HOUR
from tests.support.events import MIDNIGHT

START = MIDNIGHT * 1000


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"start": date(2026, 3, 5), "end": date(2026, 3, 4)}, "is not after start"),
        ({"timezone": "Berlin"}, "'Berlin' is not a time zone"),
        ({"timezone": "Europe"}, "'Europe' is not a time zone"),
        ({"penalty_cpm_micros": 1}, "a penalty needs a goal"),
        ({"advertiser_total_budget_micros": 0}, "needs an advertiser"),
        ({"daily_budget_micros": -1}, "greater than or equal to 0"),
    ],
)
def test_a_campaign_that_cannot_be_served_is_refused(fields, message):
    with pytest.raises(ValidationError, match=message):
        Campaign(id="a", **fields)


def test_a_flight_time_is_on_the_campaigns_clock_unless_it_has_an_offset():
    times = {"start": "2026-03-04T12:00:00", "end": "2026-03-04T12:00:00-05:00"}
    flight = Campaign(id="a", timezone="Europe/Berlin", **times).flight
    assert flight == (START + 11 * HOUR, START + 17 * HOUR)


def test_the_last_date_there_is_means_no_end():
    assert Campaign(id="a", end=date(9999, 12, 31)).flight[1] == FOREVER


def test_one_campaign_may_state_a_budget_for_all_of_its_advertiser():
    stating = Campaign(id="a", advertiser="x", advertiser_daily_budget_micros=0)
    silent = Campaign(id="b", advertiser="x")
    assert advertisers_of([silent, stating]) == [Advertiser("x", 0, None, None, None, "UTC")]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"advertiser_daily_budget_micros": 6}, "'a' and 'b' give advertiser 'x' different"),
        ({"timezone": "Asia/Tokyo"}, "Asia/Tokyo and UTC: set advertiser_timezone"),
        ({"id": "a"}, "'a' is listed twice"),
    ],
)
def test_campaigns_that_contradict_each_other_are_refused(other, message):
    first = Campaign(id="a", advertiser="x", advertiser_daily_budget_micros=5)
    with pytest.raises(InputError, match=message):
        Catalog([first, Campaign(**{"id": "b", "advertiser": "x"} | other)])


def test_a_campaign_and_an_advertiser_of_one_name_have_separate_accounts():
    own = {"daily_budget_micros": 0, "total_impressions": 7}
    catalog = Catalog([Campaign(id="x", advertiser="x", advertiser_total_budget_micros=9, **own)])
    assert catalog.limit[:, :4].tolist() == [
        [0, NO_LIMIT, NO_LIMIT, 7],
        [NO_LIMIT, NO_LIMIT, 9, NO_LIMIT],
    ]
    assert catalog.resource_names == [
        "daily_budget:campaign:x",
        "total_impressions:campaign:x",
        "total_budget:advertiser:x",
    ]
