"""Read the spend of one moment, with what its rates lead one to expect."""

from collections.abc import Iterable

from adalloc.engine.billing.expected import Expected
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.holds import read_rate_history
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.model.catalog import Catalog
from adalloc.model.ledger import BILLING, Ledger, LedgerTable, billing_tables_at, tables_at
from adalloc.model.rate_model import RateModel


def read_expected(
    store: Store,
    catalog: Catalog,
    time: int,
    also: Iterable[LedgerTable] = (),
    model: RateModel | None = None,
) -> tuple[Ledger, Expected | None]:
    """There is nothing to expect if no campaign holds money, or ever has.

    The ledger has the tables of that time, and those named in `also`.
    """
    ledger = read_snapshot(store, spend_tables(catalog, time).union(also)).ledger
    holds = catalog.holds.any() or ledger.table(BILLING, 0).any()
    return ledger, expect(store, catalog, ledger, time, model) if holds else None


def spend_tables(catalog: Catalog, time: int) -> set[LedgerTable]:
    return tables_at(catalog, time) | billing_tables_at(catalog, time)


def expect(
    store: Store, catalog: Catalog, ledger: Ledger, time: int, model: RateModel | None = None
) -> Expected:
    """The ledger must have the `spend_tables` of that time."""
    return Expected(catalog, ledger, time, read_rate_history(store), model)
