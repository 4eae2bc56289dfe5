"""Advertisers, gathered from what their campaigns say about them."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from adalloc.errors import InputError
from adalloc.model.campaign import Campaign
from adalloc.model.caps import Cap, caps_in
from adalloc.model.counters import LIMITS
from adalloc.model.windows import FOR_EVER

# The fields of a campaign that are its advertiser's, and hold for all that advertiser's campaigns.
SHARED_FIELDS = tuple(
    name
    for name in Campaign.model_fields
    if name.startswith("advertiser_") and name != "advertiser_domain"
)


@dataclass(frozen=True)
class Advertiser:
    """Budgets and frequency caps that several campaigns share."""

    id: str
    daily_budget_micros: int | None
    weekly_budget_micros: int | None
    monthly_budget_micros: int | None
    total_budget_micros: int | None
    timezone: str
    frequency_cap: str | None = None

    @property
    def caps(self) -> tuple[Cap, ...]:
        return caps_in(self.frequency_cap)


def advertisers_of(campaigns: Iterable[Campaign]) -> list[Advertiser]:
    """One campaign may state an advertiser's budget for all; several that do must agree."""
    members = defaultdict(list)
    for campaign in campaigns:
        if campaign.advertiser is not None:
            members[campaign.advertiser].append(campaign)
    return [_advertiser(name, group) for name, group in members.items()]


def _advertiser(name: str, group: list[Campaign]) -> Advertiser:
    stated = {
        each.removeprefix("advertiser_"): _agreed(name, group, each) for each in SHARED_FIELDS
    }
    dated = [
        each.name
        for each in LIMITS
        if each.window != FOR_EVER and stated.get(f"{each.name}_micros") is not None
    ]
    dated += ["frequency_cap" for each in caps_in(stated["frequency_cap"]) if not each.is_rolling]
    zones = sorted({campaign.timezone for campaign in group})
    if stated["timezone"] is None and len(zones) > 1 and dated:
        raise InputError(
            f"advertiser {name!r} has a {dated[0].replace('_', ' ')} and campaigns in "
            f"{' and '.join(zones)}: set advertiser_timezone to say when its day starts"
        )
    stated["timezone"] = stated["timezone"] or zones[0]
    return Advertiser(name, **stated)


def _agreed(name: str, group: list[Campaign], field: str) -> Any:
    stated = {getattr(campaign, field): campaign.id for campaign in group}
    stated.pop(None, None)
    if len(stated) > 1:
        first, second, *_ = stated.values()
        raise InputError(
            f"campaigns {first!r} and {second!r} give advertiser {name!r} different values of "
            f"{field.removesuffix('_micros')}: make them equal, or leave one blank"
        )
    return next(iter(stated), None)
