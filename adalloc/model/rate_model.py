"""What the trainer has learned of clicks, sales and their delays. A plan carries it.

An ad's chance of a click is the product of the market's rate and of four *effects*: its campaign's,
its own, its placement's and its slot's. `trainer.learning` fits them.
"""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from adalloc.model.arrays import Array, Floats, Ints

# A delay is a mixture of exponential ones with these means, so what is still to come can be kept
# as one decaying sum for each.
NOTICE_DELAYS_MS = 20_000 * np.array([1 / 20, 1, 3, 9, 27, 81, 243, 729])
SALE_DELAYS_MS = 15 * NOTICE_DELAYS_MS

# The columns of an effect. It is believed to be like its peers', or with the chance ODD_SHARE to be
# unlike them. Either belief is a gamma distribution, with a mean and a shape.
MEAN, ODD_SHARE, LIKE_MEAN, LIKE_SHAPE, ODD_MEAN, ODD_SHAPE = range(6)


class Keyed(NamedTuple):
    """A row for each of some sorted keys, and a last one for any other."""

    keys: Ints
    rows: Floats

    @classmethod
    def constant(cls, row: Array | float) -> Self:
        return cls(np.zeros(0, np.int64), np.array([row], np.float64))

    def places(self, wanted: Ints) -> Ints:
        place = self.keys.searchsorted(wanted)
        return np.where(np.append(self.keys, 0)[place] == wanted, place, len(self.keys))

    def of(self, wanted: Ints) -> Floats:
        return self.rows[self.places(wanted)]


class RateModel(NamedTuple):
    """Campaigns and ads go by their keys in `model.ads`. NaN stands for what is not known."""

    market_click: Keyed
    campaign_click: Keyed
    ad_click: Keyed
    placement_click: Keyed
    slot_click: Keyed  # as a share of the first slot's
    is_per_win: Keyed  # 1 for a campaign that reports clicks and no impressions
    slot_show: Keyed
    campaign_show: Keyed  # a factor on that
    # In micros for a click. An ad that is not listed has its campaign's.
    campaign_sales: Keyed
    ad_sales: Keyed
    unsold_clicks: Keyed  # how many there have been, while no click has ever led to a sale
    # The weights of NOTICE_DELAYS_MS.
    show_delay: Keyed
    click_delay: Keyed
    # By campaign, for money and for wins: the total held at `made_at`, and then the decaying sums.
    held: Keyed
    made_at: Keyed

    def as_arrays(self) -> dict[str, Array]:
        tables = self._asdict().items()
        return {
            f"{n}/{part}": each for n, table in tables for part, each in table._asdict().items()
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        return cls(*(Keyed(arrays[f"{n}/keys"], arrays[f"{n}/rows"]) for n in cls._fields))

    def recently_held(self, campaign_keys: Ints, held: Ints, time: int) -> Floats:
        """By campaign, unit and delay: the decaying sums, brought up to the ledger's totals."""
        noted, age_ms = self.held.of(campaign_keys), max(time - float(self.made_at.rows[0]), 1.0)
        decay = age_ms / NOTICE_DELAYS_MS
        new = np.nan_to_num(np.maximum(held - noted[..., 0], 0))
        return np.asarray(
            noted[..., 1:] * np.exp(-decay) - new[..., None] * np.expm1(-decay) / decay
        )
