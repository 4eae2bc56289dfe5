"""Read the spend of one moment, with what its rates lead one to expect."""

from adalloc.billing.expected import Expected
from adalloc.model.catalog import Catalog
from adalloc.model.ledger import Ledger, billing_tables_at, tables_at
from adalloc.store.connection import Store
from adalloc.store.holds import read_rate_history
from adalloc.store.ledger import read_snapshot


def read_expected(store: Store, catalog: Catalog, time: int) -> tuple[Ledger, Expected | None]:
    """There is nothing to expect if every campaign is billed at the decision."""
    if not catalog.holds.any():
        return read_snapshot(store, tables_at(catalog, time)).ledger, None
    ledger = read_snapshot(
        store, tables_at(catalog, time) | billing_tables_at(catalog, time)
    ).ledger
    return ledger, Expected(catalog, ledger, time, read_rate_history(store))
