"""Read the spend of one moment, with what its rates lead one to expect."""

from collections.abc import Iterable

from adalloc.billing.expected import Expected
from adalloc.model.catalog import Catalog
from adalloc.model.ledger import Ledger, billing_tables_at, tables_at
from adalloc.store.connection import Store
from adalloc.store.holds import read_rate_history
from adalloc.store.ledger import read_snapshot


def read_expected(
    store: Store, catalog: Catalog, time: int, also: Iterable[str] = ()
) -> tuple[Ledger, Expected | None]:
    """There is nothing to expect if every campaign is billed at the decision.

    The ledger has the tables of that time, and those named in `also`.
    """
    tables = tables_at(catalog, time).union(also)
    if not catalog.holds.any():
        return read_snapshot(store, tables).ledger, None
    ledger = read_snapshot(store, tables | billing_tables_at(catalog, time)).ledger
    return ledger, Expected(catalog, ledger, time, read_rate_history(store))
