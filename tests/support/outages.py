"""Use a Store while its servers come and go."""

import signal
from contextlib import contextmanager, suppress

from redis.crc import key_slot

from adalloc.errors import UnavailableError
from tests.support.site import eventually


def count(store):
    """Add one to a counter in the ledger's slot, and return it once the replicas have it."""
    (total,) = store.transaction(("INCRBY", store.key("count"), 1))
    store.await_replicas()
    return total


def once_available(action, *arguments):
    def attempt():
        with suppress(UnavailableError):
            return [action(*arguments)]

    return eventually(attempt)[0]


@contextmanager
def frozen(*servers):
    for server in servers:
        server.child.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        for server in servers:
            server.child.send_signal(signal.SIGCONT)


class Migration:
    """A hash slot on its way to another primary, in the steps of `redis-cli --cluster reshard`."""

    def __init__(self, cluster, prefix):
        self.slot = key_slot(prefix.encode())
        self.source = cluster.owner(self.slot)
        primaries = (each for each in cluster.servers if each.call("ROLE")[0] == b"master")
        self.target, self._third = (each for each in primaries if each is not self.source)
        self._set(self.target, "IMPORTING", self.source)
        self._set(self.source, "MIGRATING", self.target)

    def move(self, *keys):
        self.source.call("MIGRATE", "127.0.0.1", self.target.port, "", 0, 30_000, "KEYS", *keys)

    def finish(self):
        while keys := self.source.call("CLUSTER", "GETKEYSINSLOT", self.slot, 100):
            self.move(*keys)
        for server in (self.target, self.source, self._third):
            self._set(server, "NODE", self.target)

    def _set(self, server, state, other):
        server.call("CLUSTER", "SETSLOT", self.slot, state, other.call("CLUSTER", "MYID"))
