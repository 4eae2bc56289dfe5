"""The keys that people and programs sign in with, and the console's sessions.

Redis holds only a hash of each. A key is 256 random bits, so a fast hash is enough: there is no
list of likely keys to try. A session has no role of its own: its key is looked up every time, so
revoking that ends it.
"""

import re
import secrets
import time
from hashlib import sha256
from typing import Literal

import msgspec

from adalloc.errors import FieldErrors, NotFoundError
from adalloc.ledger.redis.campaigns import read_document
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.records import readable
from adalloc.model.roles import Role, User
from adalloc.settings import Settings
from adalloc.settings.api import KEY_NAME
from adalloc.text import quoted

KEY_PREFIX = "adk_"
_ID_LENGTH = 12


Kind = Literal["session", "ticket"]  # a ticket is swapped for a session, once


class Grant(msgspec.Struct, kw_only=True):
    """The role of one key, or of one name that a trusted proxy vouches for."""

    v: Literal[1] = 1
    id: str
    name: str
    role: Role
    advertiser: str | None
    has_key: bool
    created: int  # in milliseconds

    @property
    def user(self) -> User:
        return User(self.name, self.role, self.advertiser)


class Keys:
    """Those in the settings, which are admins', and those in Redis."""

    def __init__(self, settings: Settings) -> None:
        self._admins = {
            digest_of(key.get_secret_value()): User(name, "admin")
            for name, key in reversed(settings.named_admin_keys)
        }

    def may_be_known(self, key: str) -> bool:
        """It needs no Redis, so a stranger's request can be turned away at once."""
        return key.startswith(KEY_PREFIX) or digest_of(key) in self._admins

    def user_with(self, store: Store, digest: str) -> User | None:
        """Redis is asked every time, so a revoked key fails from its next request on."""
        return self._admins.get(digest) or _stored_user(store, digest)


def digest_of(key: str) -> str:
    return sha256(key.encode(errors="replace")).hexdigest()


def proxied_user(store: Store, name: str) -> User | None:
    return _stored_user(store, _proxy_field(name))


def add_key(store: Store, user: User) -> str:
    """Return the new key. It cannot be read again."""
    key = KEY_PREFIX + secrets.token_urlsafe(32)
    _grant(store, digest_of(key), user, has_key=True)
    return key


def add_proxied_user(store: Store, user: User) -> None:
    _grant(store, _proxy_field(user.name), user, has_key=False)


def read_grants(store: Store) -> list[Grant]:
    return sorted(_by_field(store).values(), key=lambda each: (each.name, each.created))


def revoke(store: Store, name_or_id: str) -> list[Grant]:
    """One key by its id, or everything that a name has."""
    found = {f: each for f, each in _by_field(store).items() if name_or_id in (each.id, each.name)}
    if not found:
        raise NotFoundError(
            f"no stored key has the name or id {quoted(name_or_id)}. One that is in "
            "ADALLOC_ADMIN_KEYS is revoked by taking it out and restarting"
        )
    with store.redis() as client:
        client.hdel(store.key("keys"), *found)
    store.await_replicas()
    return list(found.values())


def _grant(store: Store, field: str, user: User, *, has_key: bool) -> None:
    if not KEY_NAME.fullmatch(user.name) or not user.name.strip():
        raise FieldErrors.of(
            "name", f"{quoted(user.name)} is not 1 to 64 letters, digits and . @ + - _"
        )
    if user.sees_all != (user.advertiser is None):
        raise FieldErrors.of(
            "advertiser", "name one for the role advertiser, and for no other role"
        )
    if user.advertiser is not None and user.advertiser not in read_document(store).advertisers:
        raise FieldErrors.of("advertiser", f"there is no advertiser {quoted(user.advertiser)}")
    # The history knows a user by name alone.
    if any(each.name == user.name and each.user != user for each in read_grants(store)):
        raise FieldErrors.of("name", f"{quoted(user.name)} has another role, so revoke that first")
    grant = Grant(
        id=digest_of(field)[:_ID_LENGTH],
        name=user.name,
        role=user.role,
        advertiser=user.advertiser,
        has_key=has_key,
        created=time.time_ns() // 1_000_000,
    )
    with store.redis() as client:
        client.hset(store.key("keys"), field, msgspec.json.encode(grant))
    store.await_replicas()


def _proxy_field(name: str) -> str:
    """Providers of identity differ in how they capitalise an address."""
    return "proxy:" + digest_of(re.sub("[A-Z]", lambda letter: letter[0].lower(), name))


def _stored_user(store: Store, field: str) -> User | None:
    with store.redis() as client:
        stored = client.hget(store.key("keys"), field)
    return None if stored is None else _decoded(stored).user


def _by_field(store: Store) -> dict[bytes, Grant]:
    with store.redis() as client:
        stored = client.hgetall(store.key("keys"))
    return {field: _decoded(each) for field, each in stored.items()}


def _decoded(stored: bytes) -> Grant:
    with readable("keys"):
        return msgspec.json.decode(stored, type=Grant)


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
