"""What each account's `pacing` asks for, with a plan or without one."""

import numpy as np

from adalloc.model.arrays import Floats, Ints
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.columns import ASAP, EVEN, FREE

_FRONTLOADED = 0.25


def pacing_of(catalog: Catalog) -> Ints:
    """By account. An advertiser's budget is `even` if all of its campaigns are, else `free`.

    A share of voice sets a campaign's pace by itself, so no curve holds it back.
    """
    own = np.where(catalog.share_of_voice > 0, ASAP, catalog.pacing)
    pacing = np.append(own, np.full(len(catalog.advertisers), EVEN))
    pacing[catalog.advertiser[(own != EVEN) & (catalog.advertiser != NONE)]] = FREE
    return pacing


def leads(catalog: Catalog, of_contracts: float = 0.0) -> Floats:
    """By account: how far ahead of even it runs over the first half of its day or flight.

    `of_contracts` is added for a campaign with a penalty. An advertiser has its campaigns' least.
    """
    own = _FRONTLOADED * catalog.frontloaded + of_contracts * (catalog.penalty > 0)
    lead = np.append(own, np.ones(len(catalog.advertisers)))
    members = catalog.advertiser != NONE
    np.minimum.at(lead, catalog.advertiser[members], own[members])
    return lead
