"""The ads of some campaigns, laid out as arrays. A campaign that states none has one, with no
id."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from hashlib import blake2b
from itertools import chain
from typing import NamedTuple
from zlib import crc32

import numpy as np

from adalloc.model.arrays import NONE, Array, Flags, Floats, Ints, starts_of
from adalloc.model.campaign import Ad, Campaign
from adalloc.model.revision import Revision, is_mostly_unused

AD_KEY_BITS = 24


class _Row(NamedTuple):
    id: str | None
    product: str | None = None
    bid_micros: int | None = None
    stated: Ad | None = None  # a shop's products are too many to make an object of each


class _Columns(NamedTuple):
    """By ad."""

    id: Array
    product_id: Array
    stated: Array
    key: Ints  # its `ad_key`
    product: Ints
    size: Ints
    bid_micros: Ints
    weight: Floats
    paused: Flags


class AdTable:
    """Campaign c has the ads first[c]:first[c + 1]. Those for one product, or for none, stand
    together as a *group*, and take turns."""

    def __init__(self, campaigns: Sequence[Campaign], earlier: "AdTable | None" = None) -> None:
        """Given the table of an earlier version, it lays out only the campaigns that changed."""
        if earlier is not None and is_mostly_unused(
            len(earlier.products) + len(earlier.sizes), earlier.key
        ):
            earlier = None
        revision = Revision(earlier._campaigns if earlier else (), campaigns)
        # A number for each product and for each size. Some may be of ads that have gone.
        self.products: dict[str, int] = dict(earlier.products) if earlier else {}
        self.sizes: dict[str, int] = dict(earlier.sizes) if earlier else {}
        self._campaigns: Sequence[Campaign] = campaigns
        self._places: dict[int, dict[str | None, int]] = {}
        first, columns = self._laid_out(revision.new)
        if earlier:
            first, ads = revision.campaigns.lists(earlier.first, first)
            columns = _Columns(*map(ads.entries, earlier._columns, columns))
        self.first: Ints = first
        self._columns: _Columns = columns

        # By ad.
        self.campaign = np.arange(len(campaigns)).repeat(np.diff(first))
        self.key: Ints = columns.key
        self.product, self.size = columns.product, columns.size
        self.bid_micros, self.weight, self.paused = (
            columns.bid_micros,
            columns.weight,
            columns.paused,
        )
        is_first = (np.diff(self.campaign, prepend=-2) | np.diff(self.product, prepend=-2)) != 0
        self.group = is_first.cumsum() - 1
        # These have one more entry at the end, for NONE, which is None.
        self.ids, self.product_ids = (
            np.append(columns.id, [None]),
            np.append(columns.product_id, [None]),
        )

        self.has_id: Flags = columns.id[first[:-1]].astype(np.bool_)
        self.are_stated = bool(self.has_id.any())
        self.take_turns = not is_first.all()

    def __len__(self) -> int:
        return len(self.campaign)

    @cached_property
    def by_product(self) -> tuple[Ints, Ints]:
        """Starts, then ads: product p has ads[starts[p]:starts[p + 1]]."""
        ads = np.flatnonzero(self.product != NONE)
        sizes = np.bincount(self.product[ads], minlength=len(self.products))
        return starts_of(sizes), ads[self.product[ads].argsort(kind="stable")]

    @property
    def campaign_key(self) -> Ints:
        return np.asarray(self.key[self.first[:-1]] >> AD_KEY_BITS)

    def find(self, campaign: int, ad_id: str | None) -> int | None:
        if campaign not in self._places:
            own = range(*self.first[campaign : campaign + 2])
            self._places[campaign] = {self.ids[at]: at for at in own}
        return self._places[campaign].get(ad_id)

    def stated(self, ad: int) -> Ad | None:
        """None for the one ad of a campaign that states none."""
        stated: Ad | None = self._columns.stated[ad]
        if stated or self.ids[ad] is None:
            return stated
        bid_micros = None if self.bid_micros[ad] == NONE else int(self.bid_micros[ad])
        return Ad.model_construct(
            id=self.ids[ad], product=self.product_ids[ad], bid_micros=bid_micros
        )

    def _laid_out(self, campaigns: Sequence[Campaign]) -> tuple[Ints, _Columns]:
        by_campaign = list(map(_rows, campaigns))
        rows, counts = list(chain.from_iterable(by_campaign)), list(map(len, by_campaign))
        campaign_key = np.array([_campaign_key(each.id) for each in campaigns], np.int64)

        def column(values: Iterable[object], kind: type = np.int64) -> Array:
            return np.fromiter(values, kind, len(rows))

        return starts_of(np.array(counts, np.int64)), _Columns(
            id=column((each.id for each in rows), object),
            product_id=column((each.product for each in rows), object),
            stated=column((each.stated for each in rows), object),
            key=campaign_key.repeat(counts) << AD_KEY_BITS
            | column(_own_key(each.id) for each in rows),
            product=column(_number(self.products, each.product) for each in rows),
            size=column(
                _number(self.sizes, each.stated.size if each.stated else None) for each in rows
            ),
            bid_micros=column(
                NONE if each.bid_micros is None else each.bid_micros for each in rows
            ),
            weight=column((each.stated.weight if each.stated else 1.0 for each in rows), float),
            paused=column((each.stated and each.stated.status == "paused" for each in rows), bool),
        )


def _number(numbers: dict[str, int], name: str | None) -> int:
    return numbers.setdefault(name, len(numbers)) if name else NONE


def ad_key(campaign_id: str, ad_id: str | None) -> int:
    """What is learned of an ad is kept under this hash, whose upper bits are its campaign's."""
    return _campaign_key(campaign_id) << AD_KEY_BITS | _own_key(ad_id)


def _campaign_key(campaign_id: str) -> int:
    return int.from_bytes(blake2b(campaign_id.encode(), digest_size=5).digest()) >> 1


def _own_key(ad_id: str | None) -> int:
    return crc32((ad_id or "").encode()) % (1 << AD_KEY_BITS)


_UNSTATED = [_Row(None)]


def _rows(campaign: Campaign) -> list[_Row]:
    if not (campaign.ads or campaign.products or campaign.product_bids_micros):
        return _UNSTATED
    rows = [_Row(each.id, each.product, each.bid_micros, each) for each in campaign.ads]
    rows += [_Row(p, p, campaign.product_bids_micros.get(p)) for p in campaign.short_products]
    return sorted(rows, key=lambda each: each.product or "")
