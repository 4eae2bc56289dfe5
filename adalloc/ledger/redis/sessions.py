"""The console's sessions. Redis holds a hash of each one's token, and of the key that opened it.

A session has no role of its own: its key is looked up every time, so revoking that ends it.
"""

import secrets
from typing import Literal

import msgspec

from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.keys import digest_of
from adalloc.ledger.redis.records import readable

Kind = Literal["session", "ticket"]  # a ticket is swapped for a session, once


class _Session(msgspec.Struct, kw_only=True):
    v: Literal[1] = 1
    key_digest: str


def open_session(store: Store, key_digest: str, lifetime_ms: int, kind: Kind = "session") -> str:
    """Return its token."""
    token, stored = secrets.token_urlsafe(32), msgspec.json.encode(_Session(key_digest=key_digest))
    with store.redis() as client:
        client.set(_name(store, kind, token), stored, px=max(lifetime_ms, 1))
    return token


def key_digest_of(store: Store, token: str, kind: Kind = "session") -> str | None:
    with store.redis() as client:
        stored = client.get(_name(store, kind, token))
    with readable("sessions"):
        return None if stored is None else msgspec.json.decode(stored, type=_Session).key_digest


def close_session(store: Store, token: str, kind: Kind = "session") -> bool:
    """Whether it was open."""
    with store.redis() as client:
        return bool(client.delete(_name(store, kind, token)))


def _name(store: Store, kind: Kind, token: str) -> str:
    return store.key(f"{kind}:{digest_of(token)}")
