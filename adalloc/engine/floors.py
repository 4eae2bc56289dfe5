"""The least that each bid may pay, where that is more than a comparison with the event's floor."""

import numpy as np

from adalloc.allocators.base import Allocator
from adalloc.model.batch import Batch
from adalloc.model.catalog import FIXED, Catalog


def with_floors(batch: Batch, catalog: Catalog, allocator: Allocator | None = None) -> Batch:
    """With its column `least`, if that is needed. It may be given again after `charge` changes.

    An allocator's reserves hold for the bids of auctions, on events that state no floor for them.
    """
    if not (catalog.has_auctions or len(batch.floor_cpc)):
        return batch
    price, per_click = np.maximum(batch.column("price"), 1), catalog.per_click[batch.campaign]
    least = np.maximum(
        batch.column("least"), batch.column("bid_floor") / np.maximum(batch.charge, 1)
    )
    least = np.maximum(least, per_click * batch.column("floor_cpc")[batch.event] / price)
    if allocator is not None:
        reserve = np.where(per_click, allocator.reserve_click_micros, allocator.reserve_micros)
        share = np.where(batch.column("price") > 0, reserve / price, 2.0 * (reserve > 0))
        least = np.where((least == 0) & (catalog.pays[batch.campaign] != FIXED), share, least)
    return batch._replace(least=least)
