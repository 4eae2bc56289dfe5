"""The fields of a campaign file, and the headers that people and ad managers give them."""

import re
from functools import lru_cache

from adalloc.formats.files.numbers import CURRENCY
from adalloc.model.advertiser import SHARED_FIELDS, name_in_record
from adalloc.model.campaign import Campaign
from adalloc.text import squashed

# Each field's name in a file, where amounts are currency units, and its name in the model.
FIELDS = {name.removesuffix("_micros"): name for name in Campaign.model_fields}
# Each field of an advertiser's own record, and the field of a campaign file that is read for it.
ADVERTISER_FIELDS = {"id": "id", "name": "name"} | {
    name_in_record(name): name for name, field in FIELDS.items() if field in SHARED_FIELDS
}

_ALIASES = {
    "id": "campaign id",
    "name": "campaign name, campaign, line item",
    "share_of_voice": "sov",
    "advertiser": "advertiser id",
    "pacing": "delivery pacing, deliver impressions, delivery rate type, delivery method",
    "daily_budget": "budget per day",
    "daily_impressions": "impressions per day, daily impression cap, daily impression goal",
    "weekly_budget": "budget per week",
    "monthly_budget": "budget per month",
    "total_budget": "lifetime budget",
    "total_impressions": "lifetime impressions",
    "cpm": "cpm rate, rate cpm",
    "start": "start date, start time, start date time, start date and time, flight start",
    "end": "end date, end time, end date time, end date and time, flight end",
    "timezone": "tz",
    "rotation": "creative rotation, rotate creatives, creative rotation type",
    "frequency_cap": "frequency caps, frequency capping, per user frequency",
}
# Columns that are no field, but that `line_items` turns into fields.
_LINE_ITEM_COLUMNS = {
    "line_item_id": "",
    "line_item_type": "type",
    "rate": "cost per unit",
    "rate_micros": "dimension attribute line item cost per unit",  # in a report's CSV_DUMP
    "cost_type": "rate type, pricing model",
    "goal": "goal quantity, quantity, goal units, impression goal, contracted quantity",
    "goal_type": "goal period",
    "unit_type": "goal unit type, primary goal unit type",
    "budget": "budget amount",
    "budget_type": "budget period",
    "sizes": "creative sizes, expected creatives, inventory sizes",
    "currency": "currency code",
    "line_item_status": "computed status",
    **dict.fromkeys(("campaign_status", "order_status", "delivery_status", "approval_status"), ""),
    "paused": "is paused",
    "archived": "is archived",
    "active": "is active, enabled, is enabled",
}
_KNOWN = {
    squashed(header): field
    for field, headers in (dict.fromkeys(FIELDS, "") | _ALIASES | _LINE_ITEM_COLUMNS).items()
    for header in filter(None, [field, *headers.split(",")])
}
_UNIT = re.compile(rf"[(\[]\s?{CURRENCY}\s?[)\]]|[\s_]{CURRENCY}$", re.IGNORECASE)


@lru_cache(maxsize=1024)
def field_named(header: str) -> str | None:
    """The field, or a line item's column, that a header such as "Daily Budget (€)" stands for."""
    if is_set_aside(header):
        return None
    name = squashed(without_unit(header))
    bare = re.sub("^dimension(attribute)?", "", name)
    return (
        _KNOWN.get(name) or _KNOWN.get(bare) or _KNOWN.get(re.sub("^(lineitem|campaign)", "", bare))
    )


def without_unit(header: str) -> str:
    return _UNIT.sub("", header.strip())


def is_set_aside(header: str) -> bool:
    return header.lstrip().startswith(("#", "_"))
