"""What each account's `pacing` asks for, with a plan or without one."""

import numpy as np

from adalloc.model.arrays import Floats, Ints
from adalloc.model.catalog import ASAP, EVEN, FREE, NONE, Catalog

_FRONTLOADED = 0.25
_CONTRACT, _UNSURE_CONTRACT = 0.05, 0.25


def pacing_of(catalog: Catalog) -> Ints:
    """By account. An advertiser's budget is `even` if all of its campaigns are, else `free`.

    A share of voice sets a campaign's pace by itself, so no curve holds it back.
    """
    own = np.where(catalog.share_of_voice > 0, ASAP, catalog.pacing)
    pacing = np.append(own, np.full(len(catalog.advertisers), EVEN))
    pacing[catalog.advertiser[(own != EVEN) & (catalog.advertiser != NONE)]] = FREE
    return pacing


def leads(catalog: Catalog, doubt: float) -> Floats:
    """By account: how far ahead of even it runs over the first half of its day or flight.

    `doubt` is how unsure the forecast is, from 0 to 1. An advertiser has its campaigns' least.
    """
    own = _FRONTLOADED * catalog.frontloaded
    own = own + (_CONTRACT + _UNSURE_CONTRACT * doubt) * (catalog.penalty > 0)
    lead = np.append(own, np.ones(len(catalog.advertisers)))
    members = catalog.advertiser != NONE
    np.minimum.at(lead, catalog.advertiser[members], own[members])
    return lead
