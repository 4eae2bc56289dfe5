"""The history of changes in Redis, and the changes that wait there for Kafka."""

from collections.abc import Sequence
from hashlib import sha1

import msgspec

from adalloc.errors import NotFoundError
from adalloc.model.history import Change, undone
from adalloc.store.campaigns import Edited, make_edit
from adalloc.store.connection import Store
from adalloc.store.records import readable
from adalloc.text import quoted

_decode = msgspec.json.Decoder(Change).decode
_index_entry = msgspec.msgpack.Decoder(tuple[str, int, str]).decode


def read_history(
    store: Store, most: int, before: int | None = None, account: str | None = None
) -> list[Change]:
    """Newest first: of those older than the id `before`, and about one account if it is given."""
    with store.redis() as client:
        first = -most if before is None and account is None else 0
        index = map(_index_entry, reversed(client.lrange(store.key("history-index"), first, -1)))
        ids = [
            number
            for number, _, its in index
            if account in (None, its) and (before is None or int(number) < before)
        ]
        found = client.hmget(store.key("history"), ids[:most]) if ids else []
    return changes_from([each for each in found if each])


def undo(store: Store, change_id: str, by: str | None = None) -> Edited:
    with store.redis() as client:
        if (stored := client.hget(store.key("history"), change_id)) is None:
            raise NotFoundError(f"the history has no change {quoted(change_id)}")
    (change,) = changes_from([stored])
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
