"""One connection to Redis's primary, with the deployment's key prefix and plain errors."""

import re
import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from hashlib import sha1
from importlib import resources
from typing import Any

import hiredis
import redis
from redis.exceptions import NoPermissionError

from adalloc.errors import AdallocError, UnavailableError
from adalloc.ledger.redis.discovery import Finder
from adalloc.ledger.redis.endpoints import Endpoints
from adalloc.ledger.redis.refusals import RefusedError, explain
from adalloc.settings import Settings

STATE_FORMAT = 2

Command = tuple[Any, ...]


class Store:
    """Calls fail after `timeout` seconds without an answer, and are never retried.

    A lost connection, a failover or a hash slot on the move always surfaces as UnavailableError:
    the server that answers next may hold an older ledger, so the caller must look before it goes
    on. The next call finds the primary afresh. Use one Store in each thread.
    """

    def __init__(self, settings: Settings, timeout: float = 4) -> None:
        # The braces put every key in one hash slot.
        self.prefix = f"{{{settings.namespace}}}:"
        self.round_trips = 0
        self.min_replicas = settings.redis_min_replicas
        self._endpoints = Endpoints(settings, timeout)
        self._finder = Finder(self._endpoints, self.prefix)
        self._client: Any = None
        self.address = str(self._endpoints)  # the primary's, once it has been found

    def key(self, name: str) -> str:
        return self.prefix + name

    @contextmanager
    def redis(self) -> Iterator[Any]:
        """The client, for one round trip or one transaction."""
        self.round_trips += 1
        try:
            if self._client is None:
                self._connect()
            yield self._client
        except redis.RedisError as error:
            self.close()
            raise explain(error, self.address) from None

    def run(self, script: str, *arguments: Any) -> Any:
        """Run NAME.lua. Its one declared key is the prefix, which is in the same slot as all.

        That key must never exist. A Cluster node that is handing the slot over then refuses every
        script, which would otherwise see only the keys that have not yet left.
        """
        return self.run_after((), script, *arguments)[-1]

    def run_after(
        self,
        commands: Sequence[Command],
        script: str,
        *arguments: Any,
        meanwhile: Callable[[], None] | None = None,
    ) -> list[Any]:
        """The raw replies to some commands and then a script, in one round trip but not as one.

        `meanwhile` is called once they are sent, and must not use this Store.
        """
        text, digest = _script(script)
        with self.redis() as client:
            sent = [*commands, ("EVALSHA", digest, 1, self.prefix, *arguments)]
            replies = _exchange(client, sent, meanwhile)
            if isinstance(replies[-1], redis.exceptions.NoScriptError):
                replies[-1] = client.eval(text, 1, self.prefix, *arguments)
            for reply in replies:
                if isinstance(reply, redis.RedisError):
                    raise reply
            return replies

    def script_command(self, script: str, *arguments: Any) -> Command:
        """With the script's text, so that it can be sent among others to any server."""
        return "EVAL", _script(script)[0], 1, self.prefix, *arguments

    def transaction(self, *commands: Command) -> list[Any]:
        """The raw replies to commands run as one. A redis-py pipeline would use another socket."""
        with self.redis() as client:
            replies = _exchange(client, [("MULTI",), *commands, ("EXEC",)])
            if any(isinstance(each, redis.exceptions.OutOfMemoryError) for each in replies):
                # A full Redis may queue nothing, not even a read, but it lets a script read.
                words = (word for each in commands for word in (len(each), *each))
                return list(self.run("transaction", *words))
            results: list[Any] = replies[-1] if isinstance(replies[-1], list) else []
            for reply in (*replies, *results):
                if isinstance(reply, redis.RedisError):
                    raise reply
            return results

    def drop_if_dead(self) -> None:
        """Redis may have restarted or hung up since the last call. An edit cannot safely be sent
        twice, so a harmless command finds that out, and the next call gets a new connection."""
        with suppress(UnavailableError), self.redis() as client:
            client.exists(self.prefix)

    def require_writable(self) -> None:
        """Raise UnavailableError, with the cause, unless a commit could be made and published."""
        with self.redis() as client:
            client.set(self.key("probe"), 1, xx=True)  # there is no such key, so nothing is written
        self.await_replicas()

    def await_replicas(self) -> None:
        """Return once the replicas have all that the primary holds, whoever wrote it.

        It does nothing if ADALLOC_REDIS_MIN_REPLICAS is 0. It vouches only for what was written
        or read since this Store last raised, because another server may have taken over then.
        """
        if not self.min_replicas:
            return
        self.run("probe")  # WAIT covers only what precedes this connection's last write
        with self.redis():
            try:
                self._replicas.wait(self._endpoints.timeout * 0.75)
            except RefusedError:
                self.close()
                raise

    def random_key(self, name: str = "user_hash_key") -> bytes:
        """A secret that is made on first use and shared by the deployment."""
        with self.redis() as client:
            if client.hget(self.key("state"), name) is None:  # a full Redis refuses any HSETNX
                client.hsetnx(self.key("state"), name, secrets.token_hex(32))
            return bytes(client.hget(self.key("state"), name))

    def close(self) -> None:
        if self._client is not None:
            self._client.close()
            self._client.connection_pool.disconnect()
        self._client = None

    def _connect(self) -> None:
        primary = self._finder.find()
        self.address = str(primary)
        pool = self._endpoints.pool(primary)
        self._client = redis.Redis(connection_pool=pool, single_connection_client=True)
        found = self._client.hget(self.key("state"), "format")
        if found is not None and int(found) > STATE_FORMAT:
            self.close()
            raise AdallocError(
                f"Redis at {self.address} holds format {int(found)}, which needs a newer adalloc"
            )
        if self.min_replicas:
            self._replicas = RedisReplicas(self._client, self.min_replicas, self.address)


def text_fields(fields: dict[bytes, bytes]) -> dict[str, str]:
    return {name.decode(): value.decode() for name, value in fields.items()}


def script_commands(name: str) -> list[str]:
    """The Redis commands that NAME.lua calls. The parts that not all need stand apart."""
    text = _script(name)[0]
    for part in {"holds", "windows"} - {name}:
        text = text.replace(_script(part)[0], "")
    return sorted(set(re.findall(r"redis\.p?call\('(\w+)'", text)))


def _exchange(
    client: Any, commands: Sequence[Command], meanwhile: Callable[[], None] | None = None
) -> list[Any]:
    """redis-py would look at each argument in Python, which takes longer than Redis does."""
    line = client.connection
    line.send_packed_command([b"".join(map(hiredis.pack_command, commands))])
    try:
        if meanwhile:
            meanwhile()
    finally:  # or the next command would be given these replies
        replies = [_reply_or_error(line) for _ in commands]
    return replies


def _reply_or_error(line: Any) -> Any:
    try:
        return line.read_response()
    except redis.ResponseError as error:
        return error


@cache
def _script(name: str) -> tuple[str, str]:
    """A script's text and digest. A line `-- include NAME` stands for NAME.lua."""
    lines = resources.files(__package__).joinpath(f"{name}.lua").read_text("utf-8").splitlines()
    text = "\n".join(
        _script(line.split()[-1])[0] if line.startswith("-- include ") else line for line in lines
    )
    return text, sha1(text.encode(), usedforsecurity=False).hexdigest()


class RedisReplicas:
    """Those of one connection's primary.

    Any replica may be the one promoted, so all that are online are waited for. One that has left
    may have been promoted already, so it counts until a new connection has asked who the primary
    is.
    """

    def __init__(self, client: Any, least: int, address: str) -> None:
        self._client, self._address = client, address
        self._needed = max(least, count_online(client) or 0)

    def wait(self, seconds: float) -> None:
        """For all that precedes this connection's last write."""
        online = count_online(self._client)
        needed = self._needed = max(self._needed, online or 0)
        if online is not None and online < needed:
            raise too_few(self._address, f"has {online} of {needed} replicas online")
        if (held := self._client.wait(needed, max(1, int(seconds * 1000)))) < needed:
            found = f"has copied the ledger to only {held} of {needed} replicas"
            raise too_few(self._address, found)


def too_few(address: str, found: str) -> RefusedError:
    return RefusedError(
        f"Redis at {address} {found}",
        "decisions wait for them, so bring a replica back or lower ADALLOC_REDIS_MIN_REPLICAS",
    )


def count_online(client: Any) -> int | None:
    """None if this user may not ask."""
    with suppress(NoPermissionError):
        entries = client.info("replication").values()
        return sum(isinstance(each, dict) and each.get("state") == "online" for each in entries)
    return None
