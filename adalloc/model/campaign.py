"""A campaign as adalloc holds it: checked, with every amount in micros."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime
from itertools import compress, count
from operator import is_not
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from adalloc.model import periods
from adalloc.model.arrays import Flags
from adalloc.model.caps import Cap, FrequencyPeriod, caps_in, caps_text, names_a_period
from adalloc.model.counters import CLICKS, IMPRESSIONS, LIMIT_FIELDS, LIMITS
from adalloc.model.creative import Creative, Domain, LandingUrl
from adalloc.model.money import MAX_BID, MAX_LIMIT
from adalloc.model.terms import Media
from adalloc.text import quoted

Pacing = Literal["even", "frontloaded", "free", "asap"]
Status = Literal["active", "paused"]
BilledOn = Literal["decision", "impression", "click"]
KeywordMatch = Literal["exact", "normalized", "phrase"]


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{name!r} is not a time zone; use a name like Europe/Berlin") from None
    return name


def _number_or_caps(value: object) -> object:
    if not isinstance(value, str):
        return value
    return caps_text(caps_in(value)) if names_a_period(value) else int(value)


def _as_text(caps: int | str) -> str:
    return caps_text(caps_in(caps))


Name = Annotated[str, Field(min_length=1, max_length=256)]
Limit = Annotated[int, Field(ge=0, le=MAX_LIMIT)]
Price = Annotated[int, Field(ge=0, le=MAX_BID)]
WrittenCaps = Annotated[Limit | str, BeforeValidator(_number_or_caps)]  # see `model.caps`
SharedCaps = Annotated[WrittenCaps, AfterValidator(_as_text)]  # a bare number is for each day
Zone = Annotated[str, AfterValidator(_known_zone)]
Values = Annotated[tuple[str, ...], Field(min_length=1)]
Labels = Annotated[tuple[Name, ...], Field(min_length=1, max_length=100)]


class Targeting(BaseModel):
    """Which events a campaign wants. Values compare as exact text.

    An event matches when, for every attribute in `include`, it has one of the listed values, and
    it has none of the values in `exclude`. `hours` (0 to 23) and `weekdays` (0 is Monday) are on
    the campaign's own clock, and hold for events with `bids` too. Empty means any.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    include: dict[str, Values] = {}
    exclude: dict[str, Values] = {}
    hours: tuple[Annotated[int, Field(ge=0, le=23)], ...] = ()
    weekdays: tuple[Annotated[int, Field(ge=0, le=6)], ...] = ()


class Ad(BaseModel):
    """A creative or a product. Where it states nothing to show or lead to, its campaign's holds."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    id: Name
    status: Status = "active"
    weight: Annotated[float, Field(gt=0, le=1e9)] = 1
    product: Name | None = None
    bid_micros: Price | None = None  # for one impression or click, in place of the campaign's

    size: Annotated[str, Field(pattern=r"^[1-9][0-9]{0,4}x[1-9][0-9]{0,4}$")] | None = None
    media: Media | None = None
    duration: Annotated[float, Field(gt=0, le=86_400)] | None = None  # in seconds
    mimes: Labels | None = None
    attributes: tuple[Annotated[int, Field(ge=1, le=10**6)], ...] = ()  # for OpenRTB's `battr`
    secure: bool | None = None  # by default, whether its markup is free of http URLs

    creative: Creative | None = None
    creative_id: Name | None = None
    landing_url: LandingUrl | None = None


class Campaign(BaseModel):
    """One advertiser's order. A limit of None is no limit, and 0 is zero."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    id: Name
    name: Name | None = None  # shown beside the id
    status: Status = "active"
    pacing: Pacing = "even"
    priority: Annotated[int, Field(ge=-1000, le=1000)] = 0  # a higher tier is asked first

    daily_budget_micros: Limit | None = None
    weekly_budget_micros: Limit | None = None
    monthly_budget_micros: Limit | None = None
    total_budget_micros: Limit | None = None
    daily_impressions: Limit | None = None
    total_impressions: Limit | None = None
    daily_clicks: Limit | None = None
    total_clicks: Limit | None = None
    share_of_voice: Annotated[float, Field(gt=0, le=1)] | None = None  # of its eligible traffic
    penalty_cpm_micros: Price | None = None  # owed per thousand impressions short of the goal

    start: datetime | date | None = None  # a time without an offset is in `timezone`
    end: datetime | date | None = None  # a date includes that day; a time is exclusive
    timezone: Zone = "UTC"

    targeting: Targeting = Targeting()
    cpm_micros: Price | None = None
    keyword_bids_micros: dict[str, Price] = {}  # per impression, by the `keyword` attribute
    keyword_match: KeywordMatch = "exact"
    cpc_micros: Price | None = None
    cpd_micros: Limit | None = None  # for each local day on which it runs
    pricing: Literal["fixed", "auction"] = "fixed"
    target_roas: Annotated[float, Field(ge=0.01, le=1000)] | None = None  # sales over spend
    billing: BilledOn | None = None  # see `billed_on`
    ctr: Annotated[float, Field(gt=0, le=1)] | None = None  # a first guess at its click rate

    frequency_cap: WrittenCaps | None = None  # one calendar cap is always held as a number
    frequency_period: FrequencyPeriod = "day"

    advertiser: Name | None = None
    advertiser_daily_budget_micros: Limit | None = None
    advertiser_weekly_budget_micros: Limit | None = None
    advertiser_monthly_budget_micros: Limit | None = None
    advertiser_total_budget_micros: Limit | None = None
    advertiser_timezone: Zone | None = None
    advertiser_frequency_cap: SharedCaps | None = None
    advertiser_prepaid: bool | None = None  # None leaves a stored advertiser as it is

    exclusion: Labels | None = None  # campaigns that share one never win in the same request
    advertiser_domain: Domain | None = None  # for OpenRTB's `badv`
    categories: Labels | None = None  # for OpenRTB's `bcat`
    seat: Name | None = None  # for OpenRTB's `wseat` and `bseat`; by default, its advertiser

    creative: Creative | None = None  # handed back as it came
    creative_id: Name | None = None
    landing_url: LandingUrl | None = None  # where a click leads

    ads: tuple[Ad, ...] = ()
    rotation: Literal["weighted", "optimized"] = "weighted"
    products: tuple[Name, ...] = ()  # each is short for an ad that is named after it
    product_bids_micros: dict[str, Price] = {}

    @property
    def billed_on(self) -> BilledOn:
        """For a campaign billed on the click, every price and bid is for one click."""
        is_for_clicks = self.cpc_micros is not None or self.target_roas is not None
        return self.billing or ("click" if is_for_clicks else "decision")

    @property
    def short_products(self) -> list[str]:
        """Those that `products` or `product_bids` name."""
        return list(dict.fromkeys([*self.products, *self.product_bids_micros]))

    @property
    def has_products(self) -> bool:
        return bool(self.products or self.product_bids_micros or any(a.product for a in self.ads))

    @property
    def has_ad_bids(self) -> bool:
        return bool(self.product_bids_micros) or any(a.bid_micros is not None for a in self.ads)

    def filled_in(self, ad: Ad | None = None) -> Ad:
        """The ad with the campaign's defaults. Without one, the campaign's own single ad."""
        ad = ad or Ad.model_construct(id=self.id)
        filled: dict[str, Any] = {"landing_url": ad.landing_url or self.landing_url}
        if ad.creative is None and ad.creative_id is None:
            filled |= {"creative": self.creative, "creative_id": self.creative_id}
        return ad.model_copy(update=filled)

    @property
    def flight(self) -> tuple[int, int]:
        """The first instant of the flight and the first instant after it."""
        return periods.span_of(self.start, self.end, self.timezone)

    @property
    def dates(self) -> tuple[date | None, date | None]:
        """The first and the last local date of its flight."""
        start, end = self.flight
        first = self.start and periods.local_date(start, self.timezone)
        return first, self.end and periods.local_date(end - 1, self.timezone)

    @property
    def caps(self) -> tuple[Cap, ...]:
        """Its own frequency caps, without its advertiser's."""
        return caps_in(self.frequency_cap, self.frequency_period)

    def _has_limit_on(self, unit: int) -> bool:
        return any(getattr(self, each.field) is not None for each in LIMITS if each.unit == unit)

    @model_validator(mode="before")
    @classmethod
    def _one_cap_as_a_number(cls, fields: Any) -> Any:
        if isinstance(fields, dict) and isinstance(written := fields.get("frequency_cap"), str):
            with suppress(ValueError):  # the field reports it
                (cap,) = caps_in(written)
                if not cap.is_rolling and fields.get("frequency_period", cap.unit) == cap.unit:
                    return fields | {"frequency_cap": cap.amount, "frequency_period": cap.unit}
        return fields

    @field_validator("start", "end", mode="before")
    @classmethod
    def _a_stored_date_stays_one(cls, value: object, info: ValidationInfo) -> object:
        """The validator above hands JSON on as Python, where a date's text would be a midnight."""
        if info.mode == "json" and isinstance(value, str):
            with suppress(ValueError):
                return date.fromisoformat(value)
        return value

    @field_validator("frequency_period")
    @classmethod
    def _period_agrees(cls, period: str, info: ValidationInfo) -> str:
        if isinstance(written := info.data.get("frequency_cap"), str):
            caps = caps_in(written)
            if period != "day" or (len(caps) == 1 and not caps[0].is_rolling):
                raise ValueError(f"the cap is per {' and '.join(each.window for each in caps)}")
        return period

    @model_validator(mode="after")
    def _fields_agree(self) -> Self:
        start, end = self.flight
        if end <= start:
            raise ValueError(f"end {self.end} is not after start {self.start}")
        if self.penalty_cpm_micros and not self._has_limit_on(IMPRESSIONS):
            raise ValueError("a penalty needs a goal: set daily_impressions or total_impressions")
        if self.cpc_micros is not None and self.billed_on != "click":
            raise ValueError(f"cpc is a price for a click, so billing cannot be {self.billing}")
        if self.cpm_micros is not None and self.billed_on == "click":
            raise ValueError("a campaign billed on the click has a cpc, and no cpm")
        if self.billed_on == "decision" and self._has_limit_on(CLICKS):
            raise ValueError("clicks are counted from notices: set billing to impression or click")
        shared = (getattr(self, f"advertiser_{field}", None) for field in LIMIT_FIELDS)
        if self.advertiser is None and any(each is not None for each in shared):
            raise ValueError("an advertiser's budget needs an advertiser")
        if self.advertiser is None and self.advertiser_frequency_cap is not None:
            raise ValueError("an advertiser's frequency cap needs an advertiser")
        if self.advertiser is None and self.advertiser_prepaid:
            raise ValueError("advertiser_prepaid needs an advertiser")
        return self

    @model_validator(mode="after")
    def _ads_and_prices_agree(self) -> Self:
        if self.ads:
            ids = Counter([*(each.id for each in self.ads), *self.short_products])
            if (repeated := ids.most_common(1)[0])[1] > 1:
                raise ValueError(f"two of its ads or products have the id {quoted(repeated[0])}")
        if self.target_roas is not None:
            if self.billed_on != "click":
                raise ValueError("target_roas sets a bid for each click, so billing must be click")
            if not self.has_products or not all(each.product for each in self.ads):
                raise ValueError("target_roas goes by sales, so each of its ads needs a product")
        is_bidder = self.pricing == "auction" or self.target_roas is not None
        if is_bidder and (self.penalty_cpm_micros or self.share_of_voice):
            raise ValueError(
                "a penalty or a share of voice is a contract's, and needs a fixed price"
            )
        if self.cpd_micros is not None:
            prices = self.cpm_micros, self.keyword_bids_micros, self.has_ad_bids
            if any(prices) or is_bidder or self.billed_on != "decision":
                raise ValueError("cpd is its whole price, and is billed at the decision")
        return self


def changed_fields(
    before: Sequence[Campaign], after: Sequence[Campaign]
) -> dict[int, set[str]] | None:
    """By place, for the campaigns that differ; None unless both list the same ids in order."""
    if len(before) != len(after):
        return None
    changed = {}
    for at in compress(count(), map(is_not, before, after)):
        old, new = before[at], after[at]
        if (was := vars(old)) != vars(new):
            if old.id != new.id:
                return None
            changed[at] = {name for name, value in vars(new).items() if value != was[name]}
    return changed


def hours_of_the_week(targetings: Sequence[Targeting]) -> Flags:
    """For each: whether it allows each local hour, from Monday 00:00."""
    runs = np.ones((len(targetings), 7, 24), np.bool_)
    for at, each in enumerate(targetings):
        if each.weekdays:
            runs[at, [day not in each.weekdays for day in range(7)]] = False
        if each.hours:
            runs[at, :, [hour not in each.hours for hour in range(24)]] = False
    return runs.reshape(-1, 7 * 24)
