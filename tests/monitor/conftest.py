import numpy as np
import pytest

from adalloc.ledger.redis.campaigns import read_catalog
from adalloc.ledger.redis.ledger import overwrite, read_snapshot
from adalloc.model.catalog import NONE
from adalloc.model.ledger import Ledger, tables_at
from adalloc.model.periods import HOUR
from adalloc.model.progress import Position
from tests.support.events import MIDNIGHT


@pytest.fixture
def set_day(site):
    """Put the stream's clock at an hour, with each campaign's (micros, impressions) so far."""

    def put(hour, delivered, events=0):
        catalog, now = read_catalog(site.store), 1000 * MIDNIGHT + int(hour * HOUR)
        table = np.zeros((catalog.ledger_rows, 2), np.int64)
        for name, amounts in delivered.items():
            at = catalog.index[name]
            table[catalog.row[list({at, catalog.advertiser[at]} - {NONE})]] += amounts
        ledger = Ledger(dict.fromkeys(tables_at(catalog, now), table))
        position = {0: Position(next_offset=0, clock=now, events=events)}
        assert overwrite(site.store, read_snapshot(site.store), ledger, position, {})

    return put
