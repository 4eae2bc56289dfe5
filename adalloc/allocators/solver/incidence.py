"""Which campaigns' money and wins count against which resources.

The matrices are kept for the next caller, so they must not be changed in place.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import UNIT_OF, UNITS


@lru_cache(maxsize=2)
def members_of(catalog: Catalog) -> Any:
    """A sparse matrix with a 1 where an account is charged for a campaign."""
    campaigns = np.arange(len(catalog.ids))
    shared = np.flatnonzero(catalog.advertiser != NONE)
    rows = np.concatenate([campaigns, catalog.advertiser[shared]])
    entries = np.ones(len(rows)), (rows, np.concatenate([campaigns, shared]))
    return sparse.csr_array(entries, shape=(len(catalog.accounts), len(campaigns)))


@lru_cache(maxsize=2)
def uses_of(catalog: Catalog) -> Any:
    """`Problem.uses` for the catalog's resources, with one column for each campaign."""
    account, counter = catalog.resources
    by_unit = sparse.kron(members_of(catalog), sparse.eye_array(UNITS), format="csr")
    uses = sparse.csr_array(by_unit)[account * UNITS + UNIT_OF[counter]]
    uses.eliminate_zeros()
    return uses
