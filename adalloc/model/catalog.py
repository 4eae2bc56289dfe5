"""The campaigns of one moment, laid out as arrays.

An account is something that is charged: each campaign, in the order listed, then each advertiser.
`booked` has each account's limits as they were agreed, and `limit` has them as limits on the
counters of `model.counters`, by which wins are paced. A counter with a limit is a resource.
"""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from copy import copy
from dataclasses import replace
from datetime import date
from functools import cached_property, lru_cache

import numpy as np

from adalloc.errors import InputError
from adalloc.model import periods
from adalloc.model.ads import AD_FIELDS, AdTable
from adalloc.model.advertiser import Advertiser, advertisers_of
from adalloc.model.arrays import NONE as NONE
from adalloc.model.arrays import Array, Flags, Floats, Ints, distinct, numbered, starts_of
from adalloc.model.campaign import Ad, Campaign, changed_fields, hours_of_the_week
from adalloc.model.caps import CapTable
from adalloc.model.counters import (
    COUNTER_ROWS,
    COUNTERS,
    DAILY_MONEY,
    IMPRESSION_COUNTERS,
    IMPRESSIONS,
    LIMIT_FIELDS,
    LIMITS,
    MONEY_COUNTERS,
    TOTAL_MONEY,
    Unit,
    in_wins,
)
from adalloc.model.exclusion import numbered_labels, numbered_rivals
from adalloc.model.money import NO_LIMIT, per_impression
from adalloc.model.periods import DAY_WINDOW, SPANS, bounds_by_zone

EVEN, FREE, ASAP = range(3)
_PACING = {"even": EVEN, "frontloaded": EVEN, "free": FREE, "asap": ASAP}
_OF_THE_LAYOUT = {"advertiser", "timezone", "advertiser_timezone"}
_OF_THE_LIMITS = "resources", "campaign_resources", "resource_names", "counts_impressions"  # of which are set
_CAP_FIELDS = {"frequency_cap", "frequency_period", "advertiser_frequency_cap"}
# The cached properties that are slow to make, and the fields that they need beside the layout's.
_MADE_FROM: dict[str, Collection[str]] = {
    "ads": AD_FIELDS,
    "schedule": {"targeting"},
    "exclusion": {"exclusion"},
    "rivalry": {"exclusion"},
    "capped": _CAP_FIELDS,
    "caps": _CAP_FIELDS,
    **dict.fromkeys(("owner", "account_ids", "account_of_row", "members", "_advertisers_rows"), ()),
    "are_keywords_exact": {"keyword_match"},
}
FIXED, SECOND_PRICE, OWN_BID = range(3)  # what a campaign pays; the last is for a target return


class Catalog:
    """An immutable set of campaigns.

    `rows` gives each account's permanent row in the ledger, by name. Without it the accounts take
    the rows in order, which suits a ledger that no other catalog will use.

    `prepaid_limits` gives, by advertiser, the total at which its credits run out. A prepaid
    advertiser that is not among them has had no credit.
    """

    def __init__(
        self,
        campaigns: Sequence[Campaign],
        rows: Mapping[str, int] | None = None,
        version: int = 0,
        prepaid_limits: Mapping[str, int] | None = None,
        paused_products: Collection[str] = (),
    ) -> None:
        self.paused_products = paused_products
        self.prepaid_limits = prepaid_limits or {}
        self.campaigns = tuple(campaigns)
        self.version = version
        self.ids = [campaign.id for campaign in campaigns]
        self.index = {name: index for index, name in enumerate(self.ids)}
        if len(self.index) < len(self.ids):
            raise InputError(f"campaign {Counter(self.ids).most_common(1)[0][0]!r} is listed twice")
        self.advertisers = advertisers_of(campaigns)

        # By account.
        self.accounts = [campaign_account(name) for name in self.ids]
        self.accounts += [advertiser_account(each.id) for each in self.advertisers]
        self.rows = rows = rows or {name: row for row, name in enumerate(self.accounts)}
        self.row = _ints([rows[name] for name in self.accounts])
        self.ledger_rows = max(rows.values(), default=-1) + 1
        self.booked = np.concatenate([_limits(campaigns), self._advertisers_limits()])
        self.limit = in_wins(self.booked)[0]
        zones = [each.timezone for each in campaigns] + [each.timezone for each in self.advertisers]
        self.zones = sorted(set(zones))
        self.zone = _ints([self.zones.index(zone) for zone in zones])

        # By campaign.
        shared = {each.id: len(campaigns) + at for at, each in enumerate(self.advertisers)}
        self.advertiser = _ints([shared.get(each.advertiser or "", NONE) for each in campaigns])
        self._lay_out(campaigns)

    def _lay_out(self, campaigns: Sequence[Campaign]) -> None:
        """Set the arrays in which a campaign's entry depends on that campaign alone."""
        self.priority = _ints([each.priority for each in campaigns])
        self.pacing = _ints([_PACING[each.pacing] for each in campaigns])
        self.frontloaded = np.array([each.pacing == "frontloaded" for each in campaigns], np.bool_)
        self.share_of_voice = np.array([each.share_of_voice or 0.0 for each in campaigns])
        self.penalty_cpm_micros = _ints([each.penalty_cpm_micros or 0 for each in campaigns])
        self.penalty = per_impression(self.penalty_cpm_micros)
        self.paused = np.array([each.status == "paused" for each in campaigns], np.bool_)
        self.flight = _ints([each.flight for each in campaigns]).reshape(-1, 2)
        self.holds = np.array([each.billed_on != "decision" for each in campaigns], np.bool_)
        self.per_click = np.array([each.billed_on == "click" for each in campaigns], np.bool_)
        self.pays = _ints(list(map(_pays, campaigns)))
        self.target_roas = np.array([each.target_roas or 0.0 for each in campaigns])
        self.day_rate = _ints([each.cpd_micros or 0 for each in campaigns])
        self.optimizes = np.array([each.rotation == "optimized" for each in campaigns], np.bool_)

    def _advertisers_limits(self) -> Ints:
        limit = _limits(self.advertisers)
        for at, each in enumerate(self.advertisers):
            if each.prepaid:
                prepaid = self.prepaid_limits.get(each.id, 0)
                limit[at, TOTAL_MONEY] = min(limit[at, TOTAL_MONEY], prepaid)
        return limit

    def with_limits(self, limit: Ints) -> "Catalog":
        """The same campaigns, to be planned or paced by other limits than those booked."""
        new = copy(self)
        new.limit = limit
        for name in _OF_THE_LIMITS:
            vars(new).pop(name, None)
        return new

    def at_rates(self, per_win: Floats) -> tuple["Catalog", Ints]:
        """Restate the limits and penalties for wins that bring so much of each unit, by campaign.

        It also returns the unit of the booked limit that sets each counter's.
        """
        certain = np.ones((len(self.advertisers), len(Unit)))
        limit, unit = in_wins(self.booked, np.concatenate([per_win, certain]))
        new = self.with_limits(limit)
        owed_cpm_micros = np.rint(self.penalty_cpm_micros * per_win[:, IMPRESSIONS])
        new.penalty = per_impression(owed_cpm_micros.astype(np.int64))
        return new, unit

    def with_campaigns(self, campaigns: Sequence[Campaign]) -> "Catalog":
        """These campaigns on other terms, with the same ads, ledger and credits. Limits and
        penalties that were restated stay so, unless the terms change them."""
        new = Catalog(campaigns, self.rows, self.version, self.prepaid_limits, self.paused_products)
        was = self.account_of_row[new.row]
        is_same = (was != NONE) & (new.booked == self.booked[was]).all(axis=1)
        new.limit[is_same] = self.limit[was[is_same]]
        is_same = new.penalty_cpm_micros == self.penalty_cpm_micros
        new.penalty[is_same] = self.penalty[is_same]
        new.ads, new.holds = self.ads, self.holds
        return new

    def revised(
        self,
        campaigns: Sequence[Campaign],
        version: int,
        prepaid_limits: Mapping[str, int],
        paused_products: Collection[str] = (),
    ) -> "Catalog":
        """The catalog of these campaigns on the same rows. Each must state all of its advertiser's
        fields. Unless the accounts or their zones differ, only those that changed are laid out."""
        changed = changed_fields(self.campaigns, campaigns)
        if changed is None or any(_OF_THE_LAYOUT & fields for fields in changed.values()):
            return Catalog(campaigns, self.rows, version, prepaid_limits, paused_products)
        places, edited = _ints(list(changed)), [campaigns[at] for at in changed]
        new, part = Catalog.__new__(Catalog), Catalog.__new__(Catalog)
        # A cached property is worked out again when it is next wanted, unless it is kept below.
        vars(new).update(
            {n: each for n, each in vars(self).copy().items() if not hasattr(Catalog, n)}
        )
        new.campaigns, new.version, new.prepaid_limits = tuple(campaigns), version, prepaid_limits
        new.paused_products = paused_products
        edited_fields = set[str]().union(*changed.values())
        for name, fields in _MADE_FROM.items():
            if name in vars(self) and edited_fields.isdisjoint(fields):
                setattr(new, name, getattr(self, name))
        part._lay_out(edited)
        for name, entries in vars(part).items():
            setattr(new, name, array := getattr(self, name).copy())
            array[places] = entries
        stated = {each.id: each for each in advertisers_of(edited)}
        new.advertisers = [
            replace(stated[each.id], timezone=each.timezone) if each.id in stated else each
            for each in self.advertisers
        ]
        new.booked = np.concatenate([self.booked[: len(self.ids)], new._advertisers_limits()])
        new.booked[places] = _limits(edited)
        accounts = np.append(places, np.arange(len(self.ids), len(self.accounts)))
        new.limit = self.limit.copy()
        new.limit[accounts] = in_wins(new.booked[accounts])[0]
        if np.array_equal(new.limit[accounts] == NO_LIMIT, self.limit[accounts] == NO_LIMIT):
            vars(new).update({n: vars(self)[n] for n in _OF_THE_LIMITS if n in vars(self)})
        return new

    @cached_property
    def ads(self) -> AdTable:
        return AdTable(self.campaigns)

    @cached_property
    def is_ad_paused(self) -> Flags:
        """By ad: whether it is, or its product is."""
        products = [
            self.ads.products[each] for each in self.ads.products.keys() & self.paused_products
        ]
        return np.asarray(self.ads.paused | np.isin(self.ads.product, products))

    def ad(self, campaign_id: str | None, ad_id: str | None) -> Ad | None:
        """With its campaign's defaults, which are all that is left of a removed ad."""
        if (at := self.index.get(campaign_id or "")) is None:
            return None
        return self._filled_in(at, ad_id)

    @cached_property
    def _filled_in(self) -> Callable[[int, str | None], Ad]:
        """Making an `Ad` takes as long as deciding for it, so the latest to win are kept."""
        ads, campaigns = self.ads, self.campaigns

        @lru_cache(maxsize=10_000)
        def filled_in(campaign: int, ad_id: str | None) -> Ad:
            ad = ads.find(campaign, ad_id)
            return campaigns[campaign].filled_in(None if ad is None else ads.stated(ad))

        return filled_in

    @cached_property
    def has_auctions(self) -> bool:
        return bool((self.pays != FIXED).any())

    @cached_property
    def only_bids(self) -> Flags:
        """By account: whether none of its campaigns has a fixed price, so that it is paced by a
        multiplier on its bids."""
        has_fixed = np.pad(self.pays == FIXED, (0, len(self.advertisers) + 1))
        has_fixed[self.advertiser[self.pays == FIXED]] = True
        return ~has_fixed[:-1]

    @cached_property
    def has_day_rates(self) -> bool:
        return bool(self.day_rate.any())

    @cached_property
    def has_click_prices(self) -> bool:
        return bool(self.per_click.any())

    @cached_property
    def takes_notices(self) -> bool:
        return bool(self.holds.any()) or self.ads.are_stated

    @cached_property
    def learns_rates(self) -> bool:
        return bool(self.holds.any() or self.optimizes.any())

    @cached_property
    def learns_clicks(self) -> Flags:
        """Whether each campaign's click rate is learned: it pays for clicks or optimizes for
        them."""
        return np.asarray(self.per_click | self.optimizes)

    @cached_property
    def owner(self) -> Ints:
        """By campaign: a number that it shares only with its advertiser's other campaigns."""
        return numbered([each.advertiser or at for at, each in enumerate(self.campaigns)])[1]

    @cached_property
    def main_zone(self) -> str:
        """The time zone of most accounts."""
        return self.zones[int(np.bincount(self.zone).argmax())] if self.zones else "UTC"

    @cached_property
    def account_ids(self) -> Array:
        """By account: the campaign's or advertiser's id. One more at the end, for NONE, is None."""
        return np.array([*self.ids, *(each.id for each in self.advertisers), None], object)

    @cached_property
    def limit_by_row(self) -> Ints:
        """As `booked`, by row of the ledger. A campaign that has been removed has no room. An
        advertiser that no campaign names any more has no limit but its credits, so that holds made
        in its name are still billed."""
        limit = np.zeros((self.ledger_rows, len(LIMITS)), np.int64)
        limit[self._advertisers_rows] = NO_LIMIT
        for name, prepaid in self.prepaid_limits.items():
            limit[self.rows[advertiser_account(name)], TOTAL_MONEY] = prepaid
        limit[self.row] = self.booked
        # Of two processes that each bill a day's rate, the second is refused and decides again.
        by_day = np.flatnonzero(self.day_rate)
        cells = self.row[by_day], DAILY_MONEY
        limit[cells] = np.minimum(limit[cells], self.day_rate[by_day])
        return limit

    @cached_property
    def _advertisers_rows(self) -> list[int]:
        prefix = advertiser_account("")
        return [row for name, row in self.rows.items() if name.startswith(prefix)]

    @cached_property
    def are_keywords_exact(self) -> bool:
        return all(each.keyword_match == "exact" for each in self.campaigns)

    @cached_property
    def account_of_row(self) -> Ints:
        """By row of the ledger: its account, or NONE if that is no longer listed."""
        account = np.full(self.ledger_rows, NONE)
        account[self.row] = np.arange(len(self.row))
        return account

    @cached_property
    def members(self) -> tuple[Ints, Ints]:
        """Starts, then campaigns: account a's are campaigns[starts[a]:starts[a + 1]]."""
        shared = np.flatnonzero(self.advertiser != NONE)
        starts = starts_of(np.bincount(self.advertiser[shared], minlength=len(self.accounts)))
        return starts, shared[self.advertiser[shared].argsort(kind="stable")]

    @cached_property
    def capped(self) -> Flags:
        """By campaign: whether it or its advertiser has a frequency cap."""
        own = [each.frequency_cap is not None for each in self.campaigns]
        has_cap = np.array([*own, *(bool(each.caps) for each in self.advertisers), False])
        return np.asarray(has_cap[: len(own)] | has_cap[self.advertiser])

    @cached_property
    def caps(self) -> CapTable:
        caps = [each.caps for each in self.campaigns] + [each.caps for each in self.advertisers]
        return CapTable.of(caps, [self.zones[at] for at in self.zone.tolist()], self.advertiser)

    @cached_property
    def counts_impressions(self) -> Flags:
        """By account: whether all its limits are on impressions, so that delivery means those."""
        limited = self.limit != NO_LIMIT
        return np.asarray(
            limited[:, IMPRESSION_COUNTERS].any(axis=1) & ~limited[:, MONEY_COUNTERS].any(axis=1)
        )

    @cached_property
    def resources(self) -> tuple[Ints, Ints]:
        """The account and the counter of each resource."""
        account, counter = np.nonzero(self.limit != NO_LIMIT)
        return account, counter

    @cached_property
    def campaign_resources(self) -> tuple[Ints, Ints, Ints]:
        """Starts, then accounts and counters: a win of campaign c uses those from starts[c] to
        starts[c + 1], which are its own resources and then its advertiser's."""
        is_limited = np.append(self.limit != NO_LIMIT, np.zeros((1, COUNTERS), np.bool_), axis=0)
        payers = np.column_stack([np.arange(len(self.ids)), self.advertiser])
        campaign, payer, counter = (is_drawn := is_limited[payers]).nonzero()
        return starts_of(is_drawn.sum(axis=(1, 2))), payers[campaign, payer], counter.copy()

    @cached_property
    def spans(self) -> list[str]:
        """The windows of several days that some limit has."""
        is_booked = (self.booked != NO_LIMIT).any(axis=0).tolist()
        windows = {each.window for each, is_set in zip(LIMITS, is_booked, strict=True) if is_set}
        return [each for each in SPANS if each in windows]

    @cached_property
    def resource_names(self) -> list[str]:
        """Names that identify a resource whatever the order of the campaigns."""
        pairs = zip(*self.resources, strict=True)
        return [f"{COUNTER_ROWS[counter].name}:{self.accounts[at]}" for at, counter in pairs]

    @cached_property
    def exclusion(self) -> tuple[Ints, Ints]:
        """Starts, then numbered labels: campaign c has labels[starts[c]:starts[c + 1]]."""
        return numbered_labels(self.campaigns)

    @cached_property
    def has_exclusion(self) -> Flags:
        """By campaign. One with a label wins at most one imp of a request."""
        return np.diff(self.exclusion[0]) > 0

    @cached_property
    def rivalry(self) -> Ints:
        """By campaign: a number that it shares only with rivals."""
        return numbered_rivals(*self.exclusion)

    @cached_property
    def schedule(self) -> Flags:
        """Whether each campaign runs in each local hour of the week, from Monday 00:00."""
        return hours_of_the_week([each.targeting for each in self.campaigns])

    @cached_property
    def account_flight(self) -> Ints:
        """By account. An advertiser's runs from its campaigns' first start to their last end."""
        flight = np.tile([periods.FOREVER, periods.BEGINNING], (len(self.accounts), 1))
        flight[: len(self.ids)] = self.flight
        shared = self.advertiser != NONE
        np.minimum.at(flight[:, 0], self.advertiser[shared], self.flight[shared, 0])
        np.maximum.at(flight[:, 1], self.advertiser[shared], self.flight[shared, 1])
        return flight

    def dates(self, time: int) -> tuple[date, ...]:
        """The local date in each of `zones`."""
        return periods.local_dates(time // periods.BUCKET, *self.zones)

    def ordinal_dates(self, time: Ints, account: Ints) -> Ints:
        """Each account's local date at the time beside it."""
        buckets, bucket = distinct(time // periods.BUCKET)
        days = [day.toordinal() for at in buckets for day in self.dates(at * periods.BUCKET)]
        return _ints(days).reshape(len(buckets), len(self.zones))[bucket, self.zone[account]]

    def day_bounds(self, time: int) -> tuple[Ints, Ints]:
        """When each account's local day starts and ends."""
        starts, ends = bounds_by_zone(DAY_WINDOW, time, self.zones)
        return starts[self.zone], ends[self.zone]

    def window_bounds(self, time: int) -> tuple[Ints, Ints]:
        """By resource: when the window that it is in at this time starts and ends."""
        account, counter = self.resources
        bounds = np.array([bounds_by_zone(each.window, time, self.zones) for each in COUNTER_ROWS])
        return bounds[counter, 0, self.zone[account]], bounds[counter, 1, self.zone[account]]

    def resource_flight(self, time: int) -> tuple[Ints, Ints]:
        """By resource: the part of that window that is in its account's flight."""
        start, end = np.clip(self.window_bounds(time), *self.account_flight[self.resources[0]].T)
        return start, end


def campaign_account(campaign_id: str) -> str:
    return f"campaign:{campaign_id}"


def advertiser_account(advertiser_id: str) -> str:
    return f"advertiser:{advertiser_id}"


def _pays(campaign: Campaign) -> int:
    if campaign.target_roas is not None:
        return OWN_BID
    return SECOND_PRICE if campaign.pricing == "auction" else FIXED


def _limits(accounts: Sequence[Campaign] | Sequence[Advertiser]) -> Ints:
    limits = [vars(each).get(field) for each in accounts for field in LIMIT_FIELDS]
    return _ints([NO_LIMIT if each is None else each for each in limits]).reshape(-1, len(LIMITS))


def _ints(values: Sequence[object]) -> Ints:
    return np.array(values, np.int64)
