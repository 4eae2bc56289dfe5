"""What the trainer's `RateModel` says of each bid.

To *explore*, an effect is drawn from what is believed of it (Thompson sampling), so that an ad is
tried about as often as it may yet be the best.
"""

from functools import cached_property

import numpy as np

from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.batch import SLOT_BITS, Batch
from adalloc.model.catalog import Catalog
from adalloc.model.draws import uniform
from adalloc.model.rate_model import LIKE_MEAN, MEAN, ODD_MEAN, ODD_SHARE, RateModel

# Of an event's random numbers.
CAMPAIGN_STREAM, _AD_STREAM, _PLACEMENT_STREAM, _BELIEF_STREAM = (1 << n for n in (40, 43, 44, 45))
# An ad that is like its peers is drawn with this much less variance than is believed, since plain
# Thompson sampling tries too much over an ad's short life.
_NARROWING = 2


class Chances:
    """One model, laid out for one catalog."""

    def __init__(self, catalog: Catalog, model: RateModel) -> None:
        self._catalog, self.model = catalog, model
        self.knows_clicks = bool(np.isfinite(model.market_click.rows[0]))

    def click(self, batch: Batch, explore: bool) -> Floats:
        """By bid: the chance that its ad is clicked in the first slot, if it is shown."""
        chance = self.ad_effect(batch, explore) * self._first_guess[batch.campaign]
        chance *= self._campaigns.of(batch, batch.campaign, explore)
        if len((placements := self.model.placement_click).keys):
            row = batch.by_bid(placements.places(batch.column("place") >> SLOT_BITS))
            chance *= self._placements.of(batch, row, explore)
        return chance

    def ad_effect(self, batch: Batch, explore: bool) -> Floats:
        """By bid: how its ad is clicked beside its campaign's others."""
        if not len(batch.ad):
            return np.ones(len(batch.campaign))
        effect = self._ads.of(batch, batch.ad, explore)
        effect[self._has_one_ad[batch.campaign]] = 1
        return effect

    def slot_effect(self, batch: Batch) -> Floats:
        """By bid: the factor on the first slot's chance of a click."""
        return batch.by_bid(self.model.slot_click.of(np.maximum(slots_of(batch), 1)))

    def show(self, batch: Batch) -> Floats:
        """By bid: the chance that its ad is shown; NaN if its campaign's own rate is to say."""
        factor, is_per_win = self._showing
        shown = batch.by_bid(self.model.slot_show.of(slots_of(batch))) * factor[batch.campaign]
        shown[is_per_win[batch.campaign]] = 1
        return np.asarray(np.minimum(shown, 1.0, out=shown))

    @cached_property
    def sales_micros(self) -> Floats:
        """By ad: what a click is expected to sell, or NaN while nothing has been sold."""
        ads = self._catalog.ads
        own = self.model.ad_sales.of(ads.key)
        return np.where(
            np.isnan(own), self.model.campaign_sales.of(ads.campaign_key)[ads.campaign], own
        )

    def awaited(self, held: Ints, time: int) -> tuple[Floats, Floats]:
        """By campaign and unit, of all that it has held: the part whose impression could still be
        reported, and the part whose click could."""
        recent = self.model.recently_held(self._catalog.ads.campaign_key, held, time)
        return recent @ self.model.show_delay.rows[0], recent @ self.model.click_delay.rows[0]

    @cached_property
    def _first_guess(self) -> Floats:
        market = self.model.market_click.rows[0]
        return np.array([each.ctr or market for each in self._catalog.campaigns])

    @cached_property
    def _has_one_ad(self) -> Flags:
        return np.asarray(np.diff(self._catalog.ads.first) == 1)

    @cached_property
    def _campaigns(self) -> "_Effects":
        beliefs = self.model.campaign_click.of(self._catalog.ads.campaign_key)
        return _Effects(beliefs, CAMPAIGN_STREAM)

    @cached_property
    def _ads(self) -> "_Effects":
        return _Effects(self.model.ad_click.of(self._catalog.ads.key), _AD_STREAM)

    @cached_property
    def _placements(self) -> "_Effects":
        return _Effects(self.model.placement_click.rows.copy(), _PLACEMENT_STREAM)

    @cached_property
    def _showing(self) -> tuple[Floats, Flags]:
        keys = self._catalog.ads.campaign_key
        is_per_win = self.model.is_per_win.of(keys) * self._catalog.per_click
        return self.model.campaign_show.of(keys), is_per_win != 0


def slots_of(batch: Batch) -> Ints:
    """By event: its slot, from 1, or 0 if it is not one of a request's."""
    return np.asarray(batch.column("place") % (1 << SLOT_BITS))


@compiled_in_place
def gamma_draw(draw: int, stream: int, shape: float) -> float:
    """With a mean of 1. Wilson and Hilferty's form, from a logistic draw for the normal one."""
    share, spread = uniform(draw, 0, stream), 1 / (9 * shape)
    return float(max(0.0, 1 - spread + 0.55 * np.log(share / (1 - share)) * np.sqrt(spread)) ** 3)


class _Effects:
    """What is believed of each of some campaigns, ads or placements: a row of `beliefs` each."""

    def __init__(self, beliefs: Floats, first_stream: int) -> None:
        self._beliefs, self._first_stream = beliefs, first_stream
        self._means = beliefs[:, MEAN].copy()

    def of(self, batch: Batch, row: Ints, explore: bool) -> Floats:
        """`row` and the result are by bid."""
        if not explore:
            return np.asarray(self._means[row])
        drawn = np.empty(len(row))
        _draw(batch.starts, batch.draw, self._beliefs, row, self._first_stream, drawn)
        return drawn


@compiled_in_place
def _draw(
    starts: Ints, draws: Ints, beliefs: Floats, row: Ints, first_stream: int, drawn: Floats
) -> None:
    for event, draw in enumerate(draws):
        # A request's slots have one draw, and so a bid has one effect in all of them.
        twin = starts[event - 1] if event and draw == draws[event - 1] else starts[event]
        for bid in range(starts[event], starts[event + 1]):
            if twin < starts[event] and row[twin] == row[bid]:
                drawn[bid] = drawn[twin]
            else:
                at, stream = row[bid], first_stream + row[bid]
                is_odd = uniform(draw, 0, _BELIEF_STREAM + stream) < beliefs[at, ODD_SHARE]
                mean, narrowing = (ODD_MEAN, 1) if is_odd else (LIKE_MEAN, _NARROWING)
                shape = narrowing * beliefs[at, mean + 1]
                drawn[bid] = beliefs[at, mean] * gamma_draw(draw, stream, shape)
            twin += 1
