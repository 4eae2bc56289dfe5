"""The campaigns of one moment, laid out as arrays.

`booked` has each account's limits as they were agreed, and `limit` has them as limits on the
counters of `model.counters`, by which wins are paced. A counter with a limit is a resource.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from copy import copy
from datetime import date
from functools import cached_property, lru_cache
from itertools import compress

import numpy as np

from adalloc.model import periods
from adalloc.model.accounts import Accounts, advertiser_account
from adalloc.model.ads import AdTable
from adalloc.model.advertiser import Advertiser, advertisers_of
from adalloc.model.arrays import NONE as NONE
from adalloc.model.arrays import Flags, Floats, Ints, distinct, starts_of
from adalloc.model.campaign import Ad, Campaign
from adalloc.model.caps import CapTable
from adalloc.model.columns import FIXED, CampaignColumns, booked_limits
from adalloc.model.counters import (
    COUNTER_ROWS,
    COUNTERS,
    DAILY_MONEY,
    IMPRESSION_COUNTERS,
    IMPRESSIONS,
    LIMITS,
    MONEY_COUNTERS,
    TOTAL_MONEY,
    Unit,
    in_wins,
)
from adalloc.model.exclusion import numbered_labels, numbered_rivals
from adalloc.model.money import NO_LIMIT, per_impression
from adalloc.model.periods import DAY_WINDOW, SPANS, bounds_by_zone
from adalloc.model.revision import Revision

# The cached properties that depend on which limits are set.
_OF_THE_LIMITS = "resources", "campaign_resources", "resource_names", "counts_impressions"
# Some that are slow to make, and the column that each needs beside the accounts.
_MADE_FROM = {"ads": "_ads", "exclusion": "_labels", "rivalry": "_labels", "caps": "_caps"}


class Catalog(CampaignColumns, Accounts):
    """An immutable set of campaigns.

    `rows` gives each account's permanent row in the ledger, by name. Without it the accounts take
    the rows in order, which suits a ledger that no other catalog will use.

    `prepaid_limits` gives, by advertiser, the total at which its credits run out. A prepaid
    advertiser that is not among them has had no credit.

    Given the catalog of an `earlier` version, it lays out only the campaigns that have changed.
    That must be as it was made, and not a copy with other limits, rates or pauses.
    """

    def __init__(
        self,
        campaigns: Sequence[Campaign],
        rows: Mapping[str, int] | None = None,
        version: int = 0,
        prepaid_limits: Mapping[str, int] | None = None,
        paused_products: Collection[str] = (),
        earlier: "Catalog | None" = None,
    ) -> None:
        revision = Revision(earlier.campaigns if earlier else (), campaigns)
        CampaignColumns.__init__(self, revision.new)
        if earlier:
            self._merge_with(earlier, revision.campaigns)
        self.campaigns: tuple[Campaign, ...] = tuple(campaigns)
        self.paused_products, self.prepaid_limits = paused_products, prepaid_limits or {}
        self.version = version
        self.advertisers: list[Advertiser] = self._advertisers(earlier, revision)
        self.booked = np.concatenate([self._booked, self._advertisers_limits()])
        self.limit = in_wins(self.booked)[0]
        self._earlier_ads: AdTable | None = None
        if earlier and rows is earlier.rows and self._has_accounts_of(earlier):
            self._accounts: Accounts = earlier._accounts
            self._keep_what_holds(earlier)
        else:
            self._accounts = Accounts(campaigns, self.advertisers, rows)
        vars(self).update(vars(self._accounts))  # in place of its `__init__`, so that it is shared
        if earlier and "ads" not in vars(self):
            self._earlier_ads = vars(earlier).get("ads", earlier._earlier_ads)

    def _advertisers(self, earlier: "Catalog | None", revision: Revision) -> list[Advertiser]:
        """One whose campaigns are all as they were is kept."""
        changed = {each.advertiser for each in revision.new + revision.gone} - {None}
        members = compress(self.campaigns, map(changed.__contains__, self._advertiser_id))
        found = [*(earlier.advertisers if earlier else ()), *advertisers_of(members)]
        known = {each.id: each for each in found}
        return [known[name] for name in dict.fromkeys(self._advertiser_id) if name in known]

    def _has_accounts_of(self, earlier: "Catalog") -> bool:
        columns = "_id", "_advertiser_id", "_timezone"
        ours, theirs = ([(a.timezone, a.caps) for a in c.advertisers] for c in (self, earlier))
        return all(vars(self)[name] is vars(earlier)[name] for name in columns) and ours == theirs

    def _keep_what_holds(self, earlier: "Catalog") -> None:
        """Take over the cached properties that are still true."""
        ours, theirs = vars(self), vars(earlier)
        kept = [name for name, column in _MADE_FROM.items() if ours[column] is theirs[column]]
        if np.array_equal(self.limit == NO_LIMIT, earlier.limit == NO_LIMIT):
            kept += _OF_THE_LIMITS
        ours.update({name: theirs[name] for name in kept if name in theirs})

    def _advertisers_limits(self) -> Ints:
        limit = booked_limits(self.advertisers)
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

    def also_scheduled(self, hours: Flags) -> "Catalog":
        """The same campaigns, running in these hours too: by campaign and hour of the week."""
        new = copy(self)
        new.schedule = self.schedule | hours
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

    @cached_property
    def ads(self) -> AdTable:
        earlier, self._earlier_ads = self._earlier_ads, None
        return AdTable(self.campaigns, earlier)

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
    def main_zone(self) -> str:
        """The time zone of most accounts."""
        return self.zones[int(np.bincount(self.zone).argmax())] if self.zones else "UTC"

    @cached_property
    def limit_by_row(self) -> Ints:
        """As `booked`, by row of the ledger. A campaign that has been removed has no room. An
        advertiser that no campaign names any more has no limit but its credits, so that holds made
        in its name are still billed."""
        limit = np.zeros((self.ledger_rows, len(LIMITS)), np.int64)
        limit[self.unlisted_advertisers] = NO_LIMIT
        for name, prepaid in self.prepaid_limits.items():
            limit[self.rows[advertiser_account(name)], TOTAL_MONEY] = prepaid
        limit[self.row] = self.booked
        # Of two processes that each bill a day's rate, the second is refused and decides again.
        by_day = np.flatnonzero(self.day_rate)
        cells = self.row[by_day], DAILY_MONEY
        limit[cells] = np.minimum(limit[cells], self.day_rate[by_day])
        return limit

    @cached_property
    def are_keywords_exact(self) -> bool:
        return bool(self._is_exact.all())

    @cached_property
    def capped(self) -> Flags:
        """By campaign: whether it or its advertiser has a frequency cap."""
        shared = [bool(each.caps) for each in self.advertisers]
        has_cap = np.append(self._caps.astype(np.bool_), [*shared, False])
        return np.asarray(has_cap[: len(self.ids)] | has_cap[self.advertiser])

    @cached_property
    def caps(self) -> CapTable:
        caps = self._caps.tolist() + [each.caps for each in self.advertisers]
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
        account, counter = self.resources
        prefixes = np.array([f"{each.name}:" for each in COUNTER_ROWS], object)
        return list(prefixes[counter] + np.array(self.accounts, object)[account])

    @cached_property
    def exclusion(self) -> tuple[Ints, Ints]:
        """Starts, then numbered labels: campaign c has labels[starts[c]:starts[c + 1]]."""
        return numbered_labels(self._labels.tolist())

    @cached_property
    def has_exclusion(self) -> Flags:
        """By campaign. One with a label wins at most one imp of a request."""
        return np.diff(self.exclusion[0]) > 0

    @cached_property
    def rivalry(self) -> Ints:
        """By campaign: a number that it shares only with rivals."""
        return numbered_rivals(*self.exclusion)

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
        """Each account's local date at the time beside it. There may be several rows of them."""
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


def _ints(values: Sequence[object]) -> Ints:
    return np.array(values, np.int64)
