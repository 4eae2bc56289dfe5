"""An advertiser as it is stored, and as it is gathered from the campaigns that are served."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from adalloc.errors import InputError
from adalloc.model.campaign import Campaign
from adalloc.model.caps import Cap, caps_in
from adalloc.model.counters import LIMITS
from adalloc.model.periods import FOR_EVER

# The fields of a campaign that are its advertiser's, and hold for all that advertiser's campaigns.
SHARED_FIELDS = tuple(
    name
    for name in Campaign.model_fields
    if name.startswith("advertiser_") and name != "advertiser_domain"
)
PREPAID = "advertiser_prepaid"


@dataclass(frozen=True)
class AdvertiserRecord:
    """`terms` has those of `SHARED_FIELDS` that are set.

    A record is standalone once it has been edited by its own route or command. From then on, a
    campaign file that leaves one of its fields blank no longer removes that field.
    """

    id: str
    name: str | None = None
    terms: Mapping[str, Any] = field(default_factory=dict)
    is_standalone: bool = False

    @property
    def is_prepaid(self) -> bool:
        return bool(self.terms.get(PREPAID))

    def as_campaign(self) -> Campaign:
        """A campaign that states just this, so that one set of rules checks and writes both."""
        return Campaign(id=self.id, name=self.name, advertiser=self.id, **self.terms)

    def as_json(self) -> dict[str, Any]:
        stated = self.as_campaign().model_dump(mode="json", include={"id", "name", *self.terms})
        fields = {name_in_record(name): each for name, each in stated.items() if each is not None}
        return fields | {"standalone": self.is_standalone}

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> Self:
        own = {name: fields.get(name) for name in ("id", "name")}
        terms = {f"advertiser_{n}": v for n, v in fields.items() if n not in (*own, "standalone")}
        checked = Campaign.model_validate(own | terms | {"advertiser": own["id"]})
        return cls(checked.id, checked.name, terms_of(checked), bool(fields.get("standalone")))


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
    prepaid: bool | None = None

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


def name_in_record(shared_field: str) -> str:
    return shared_field.removeprefix("advertiser_")


def terms_of(campaign: Campaign) -> dict[str, Any]:
    """What it states of its advertiser."""
    return {name: value for name in SHARED_FIELDS if (value := getattr(campaign, name)) is not None}


def agreed_terms(name: str, group: list[Campaign]) -> dict[str, Any]:
    """What these campaigns state of their advertiser. Raises InputError if they disagree."""
    return {
        each: value for each in SHARED_FIELDS if (value := _agreed(name, group, each)) is not None
    }


def with_terms(campaign: Campaign, record: AdvertiserRecord | None) -> Campaign:
    """The campaign with its advertiser's fields as the record has them."""
    terms = record.terms if record else {}
    if terms_of(campaign) == terms:
        return campaign
    return campaign.model_copy(update={name: terms.get(name) for name in SHARED_FIELDS})


def _advertiser(name: str, group: list[Campaign]) -> Advertiser:
    stated = {name_in_record(each): _agreed(name, group, each) for each in SHARED_FIELDS}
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


def _agreed(name: str, group: list[Campaign], shared_field: str) -> Any:
    stated = {getattr(campaign, shared_field): campaign.id for campaign in group}
    stated.pop(None, None)
    if len(stated) > 1:
        first, second, *_ = stated.values()
        raise InputError(
            f"campaigns {first!r} and {second!r} give advertiser {name!r} different values of "
            f"{shared_field.removesuffix('_micros')}: make them equal, or leave one blank"
        )
    return next(iter(stated), None)
