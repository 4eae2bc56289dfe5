"""The history of changes in Redis, and the changes that wait there for Kafka."""

from collections.abc import Container, Sequence
from hashlib import sha1

import msgspec

from adalloc.errors import NotFoundError
from adalloc.ledger.redis.campaigns import Edited, make_edit
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.records import readable
from adalloc.model.history import Change, undone
from adalloc.text import quoted

_decode = msgspec.json.Decoder(Change).decode
_index_entry = msgspec.msgpack.Decoder(tuple[str, int, str]).decode


def read_history(
    store: Store, most: int, before: int | None = None, accounts: Container[str] | None = None
) -> list[Change]:
    """Newest first: of those older than the id `before`, and about these accounts if given."""
    with store.redis() as client:
        first = -most if before is None and accounts is None else 0
        index = map(_index_entry, reversed(client.lrange(store.key("history-index"), first, -1)))
        ids = [
            number
            for number, _, its in index
            if (accounts is None or its in accounts) and (before is None or int(number) < before)
        ]
        found = client.hmget(store.key("history"), ids[:most]) if ids else []
    return changes_from([each for each in found if each])


def read_change(store: Store, change_id: str) -> Change:
    with store.redis() as client:
        if (stored := client.hget(store.key("history"), change_id)) is None:
            raise no_such_change(change_id)
    return changes_from([stored])[0]


def no_such_change(change_id: str) -> NotFoundError:
    return NotFoundError(f"the history has no change {quoted(change_id)}")


def undo(store: Store, change_id: str, by: str | None = None) -> Edited:
    change = read_change(store, change_id)
    return make_edit(store, lambda document: undone(document, change), by)


def read_unsent(store: Store, most: int | None = None) -> list[bytes]:
    """The oldest changes that Kafka lacks, as JSON. The replicas have their edits."""
    with store.redis() as client:
        found: list[bytes] = client.lrange(store.key("unsent-changes"), 0, (most or 0) - 1)
    if found:
        store.await_replicas()
    return found


def has_unsent(store: Store) -> bool:
    with store.redis() as client:
        return bool(client.exists(store.key("unsent-changes")))


def drop_unsent(store: Store, sent: Sequence[bytes]) -> None:
    """Those that `read_unsent` returned, if they are still the oldest."""
    store.run("changes_trim", len(sent), sha1(sent[-1], usedforsecurity=False).hexdigest())


def changes_from(stored: Sequence[bytes]) -> list[Change]:
    with readable("changes"):
        return list(map(_decode, stored))
