"""The ads of some campaigns, laid out as arrays. A campaign that states none has one, with no
id."""

from collections.abc import Sequence
from functools import cached_property
from hashlib import blake2b
from typing import NamedTuple
from zlib import crc32

import numpy as np

from adalloc.model.arrays import NONE, Array, Flags, Ints, starts_of
from adalloc.model.campaign import Ad, Campaign

AD_FIELDS = {"ads", "products", "product_bids_micros"}
AD_KEY_BITS = 24


class _Row(NamedTuple):
    id: str | None
    product: str | None = None
    bid_micros: int | None = None
    stated: Ad | None = None  # a shop's products are too many to make an object of each


class AdTable:
    """Campaign c has the ads first[c]:first[c + 1]. Those for one product, or for none, stand
    together as a *group*, and take turns."""

    def __init__(self, campaigns: Sequence[Campaign]) -> None:
        by_campaign = list(map(_rows, campaigns))
        self._rows = rows = [row for each in by_campaign for row in each]
        self._campaign_ids = [each.id for each in campaigns]
        self._places: dict[int, dict[str | None, int]] = {}
        sizes = np.fromiter(map(len, by_campaign), np.int64, len(campaigns))
        self.first = starts_of(sizes)
        self.products: dict[str, int] = {}  # a number for each

        # By ad.
        self.campaign = np.repeat(np.arange(len(campaigns)), sizes)
        self.product = np.array([self._number(each.product) for each in rows], np.int64)
        bids = (NONE if each.bid_micros is None else each.bid_micros for each in rows)
        self.bid_micros = np.fromiter(bids, np.int64, len(rows))
        self.weight = np.array([each.stated.weight if each.stated else 1.0 for each in rows])
        paused = (each.stated is not None and each.stated.status == "paused" for each in rows)
        self.paused: Flags = np.fromiter(paused, np.bool_, len(rows))
        is_first = (np.diff(self.campaign, prepend=-2) | np.diff(self.product, prepend=-2)) != 0
        self.group = is_first.cumsum() - 1

        self.has_id = np.array([each[0].id is not None for each in by_campaign], np.bool_)
        self.are_stated = bool(self.has_id.any())
        self.take_turns = not is_first.all()

    def __len__(self) -> int:
        return len(self._rows)

    @cached_property
    def ids(self) -> Array:
        """By ad. One more at the end, for NONE, is None."""
        return np.array([*(each.id for each in self._rows), None], object)

    @cached_property
    def product_ids(self) -> Array:
        """Each ad's product, or None. Like `ids`, it has one more entry for NONE."""
        return np.array([*(each.product for each in self._rows), None], object)

    @cached_property
    def by_product(self) -> tuple[Ints, Ints]:
        """Starts, then ads: product p has ads[starts[p]:starts[p + 1]]."""
        ads = np.flatnonzero(self.product != NONE)
        sizes = np.bincount(self.product[ads], minlength=len(self.products))
        return starts_of(sizes), ads[self.product[ads].argsort(kind="stable")]

    @cached_property
    def sizes(self) -> tuple[dict[str, int], Ints]:
        """A number for each size that is stated, and by ad its size's or NONE."""
        numbers: dict[str, int] = {}
        stated = (each.stated and each.stated.size for each in self._rows)
        by_ad = [numbers.setdefault(each, len(numbers)) if each else NONE for each in stated]
        return numbers, np.array(by_ad, np.int64)

    @cached_property
    def key(self) -> Ints:
        """By ad: its `ad_key`."""
        own = np.array(list(map(_campaign_key, self._campaign_ids)), np.int64)
        ids = np.fromiter((_own_key(each.id) for each in self._rows), np.int64, len(self))
        return np.asarray(own[self.campaign] << AD_KEY_BITS | ids)

    @property
    def campaign_key(self) -> Ints:
        return np.asarray(self.key[self.first[:-1]] >> AD_KEY_BITS)

    def find(self, campaign: int, ad_id: str | None) -> int | None:
        if campaign not in self._places:
            own = range(*self.first[campaign : campaign + 2])
            self._places[campaign] = {self._rows[at].id: at for at in own}
        return self._places[campaign].get(ad_id)

    def stated(self, ad: int) -> Ad | None:
        """None for the one ad of a campaign that states none."""
        row = self._rows[ad]
        if row.stated or row.id is None:
            return row.stated
        return Ad.model_construct(id=row.id, product=row.product, bid_micros=row.bid_micros)

    def _number(self, product: str | None) -> int:
        return NONE if product is None else self.products.setdefault(product, len(self.products))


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
