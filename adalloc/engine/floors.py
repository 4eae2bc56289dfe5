"""The least that each bid may pay, where that is more than a comparison with the event's floor."""

import numpy as np

from adalloc.allocators.award import bids_of, floor_of
from adalloc.allocators.base import Allocator
from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.batch import Batch
from adalloc.model.catalog import Catalog
from adalloc.model.columns import FIXED


def with_floors(batch: Batch, catalog: Catalog, allocator: Allocator | None = None) -> Batch:
    """With its column `least`, if that is needed. It may be given again after `charge` changes.

    An allocator's reserves hold for the bids of auctions, on events that state no floor for them.
    """
    if not (catalog.has_auctions or len(batch.floor_cpc)):
        return batch
    reserves = (allocator.reserve_micros, allocator.reserve_click_micros) if allocator else (0, 0)
    least = np.zeros(len(batch.use))
    _fill_least(batch, catalog.per_click, catalog.pays, *reserves, least)
    return batch._replace(least=least)


@compiled_in_place
def _fill_least(
    batch: Batch,
    per_click: Flags,
    pays: Ints,
    reserve_micros: int,
    reserve_click_micros: int,
    least: Floats,
) -> None:
    for event in range(len(batch.time)):
        for bid in bids_of(batch, event):
            campaign, charge = batch.campaign[bid], batch.charge[bid]
            price = batch.price[bid] if len(batch.price) else charge
            stated = batch.least[bid] if len(batch.least) else 0.0
            of_floor = floor_of(batch, event, bid) / max(charge, 1)
            of_click = 0.0
            if len(batch.floor_cpc) and per_click[campaign]:
                of_click = batch.floor_cpc[event] / max(price, 1)
            least[bid] = max(stated, of_floor, of_click)
            reserve = reserve_click_micros if per_click[campaign] else reserve_micros
            if least[bid] == 0 and reserve > 0 and pays[campaign] != FIXED:
                least[bid] = reserve / price if price > 0 else 2.0  # a price of 0 never meets it
