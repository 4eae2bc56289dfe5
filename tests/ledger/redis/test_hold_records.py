import numpy as np

from adalloc.engine.billing.holds import HoldRecord
from adalloc.ledger.redis.holds import read_records, restore
from adalloc.model.periods import FOREVER


def test_a_record_that_expires_while_it_is_read_does_not_hide_the_next(site, monkeypatch):
    store = site.store
    restore(store, {}, {}, [HoldRecord(0, at, np.full((6, 1), at)) for at in (1, 2)])
    with store.redis() as client:
        read = client.hmget

        def once_the_first_has_expired(*arguments):
            client.zrem(store.key("hold-expiry"), "0:1")
            client.hdel(store.key("holds"), "0:1")
            return read(*arguments)

        monkeypatch.setattr(client, "hmget", once_the_first_has_expired)
    assert [each.name for each in read_records(store, FOREVER, 1)] == ["0:2"]
