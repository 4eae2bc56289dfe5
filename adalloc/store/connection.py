"""One connection to Redis, with the deployment's key prefix and plain errors."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from hashlib import sha1
from importlib import resources
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from adalloc.errors import AdallocError, InputError, UnavailableError
from adalloc.settings import Settings

STATE_FORMAT = 1


class Store:
    """Calls block for at most `timeout` seconds and are never retried.

    A lost connection always surfaces as UnavailableError: the server that answers next may hold
    an older ledger, so the caller must look before it goes on. Use one Store in each thread.
    """

    def __init__(self, settings: Settings, timeout: float = 10) -> None:
        # The braces put every key in one hash slot.
        self.prefix = f"{{{settings.namespace}}}:"
        self.round_trips = 0
        self._pool = _pool(settings, timeout)
        self._client: redis.Redis | None = None
        where = self._pool.connection_kwargs
        self.address = where.get("path") or f"{where.get('host')}:{where.get('port', 6379)}"

    def key(self, name: str) -> str:
        return self.prefix + name

    @contextmanager
    def redis(self) -> Iterator[Any]:
        """The client, for one round trip or one transaction."""
        self.round_trips += 1
        try:
            if self._client is None:
                self._client = self._connect()
            yield self._client
        except (redis.AuthenticationError, redis.exceptions.NoPermissionError) as error:
            self.close()
            raise AdallocError(f"Redis at {self.address} refused this user: {error}") from None
        except redis.RedisError as error:
            self.close()
            raise UnavailableError(f"cannot use Redis at {self.address}: {error}") from None

    def run(self, script: str, *arguments: Any) -> Any:
        """Run NAME.lua. Its one declared key is the prefix, which is in the same slot as all."""
        text, digest = _script(script)
        with self.redis() as client:
            try:
                return client.evalsha(digest, 1, self.prefix, *arguments)
            except redis.exceptions.NoScriptError:
                return client.eval(text, 1, self.prefix, *arguments)

    def transaction(self, *commands: tuple[Any, ...]) -> list[Any]:
        """The raw replies to commands run as one. A redis-py pipeline would use another socket."""
        with self.redis() as client:
            line, queued = client.connection, [("MULTI",), *commands, ("EXEC",)]
            line.send_packed_command(line.pack_commands(queued))
            replies: list[Any] = [line.read_response() for _ in queued][-1]
            for reply in replies:
                if isinstance(reply, redis.RedisError):
                    raise reply
            return replies

    def random_key(self) -> bytes:
        """A secret that is made on first use and shared by the deployment."""
        with self.redis() as client:
            client.hsetnx(self.key("state"), "user_hash_key", secrets.token_hex(32))
            return bytes(client.hget(self.key("state"), "user_hash_key"))

    def close(self) -> None:
        if self._client is not None:
            self._client.close()
        self._client = None
        self._pool.disconnect()

    def _connect(self) -> Any:
        client = redis.Redis(connection_pool=self._pool, single_connection_client=True)
        found: Any = client.hget(self.key("state"), "format")
        if found is not None and int(found) != STATE_FORMAT:
            client.close()
            raise AdallocError(
                f"Redis at {self.address} holds format {int(found)}, which needs a newer adalloc"
            )
        return client


def text_fields(fields: dict[bytes, bytes]) -> dict[str, str]:
    return {name.decode(): value.decode() for name, value in fields.items()}


def _pool(settings: Settings, timeout: float) -> Any:
    url, password = settings.redis_url.get_secret_value(), settings.redis_password
    tls = {
        "ssl_ca_certs": settings.redis_ca_file,
        "ssl_certfile": settings.redis_cert_file,
        "ssl_keyfile": settings.redis_key_file,
    }
    if any(tls.values()) and not url.startswith("rediss://"):
        raise InputError("a Redis certificate is set, so ADALLOC_REDIS_URL must start rediss://")
    try:
        return redis.ConnectionPool.from_url(
            url,
            username=settings.redis_username,
            password=password and password.get_secret_value(),
            protocol=2,
            socket_timeout=timeout,
            socket_connect_timeout=timeout / 2,
            socket_keepalive=True,
            retry=Retry(NoBackoff(), 0),
            **{name: str(path) for name, path in tls.items() if path},
        )
    except ValueError:  # its message may quote a password
        raise InputError("ADALLOC_REDIS_URL is not like redis://host:6379/0") from None


@cache
def _script(name: str) -> tuple[str, str]:
    """A script's text and digest. A line `-- include NAME` stands for NAME.lua."""
    lines = resources.files(__package__).joinpath(f"{name}.lua").read_text("utf-8").splitlines()
    text = "\n".join(
        _script(line.split()[-1])[0] if line.startswith("-- include ") else line for line in lines
    )
    return text, sha1(text.encode(), usedforsecurity=False).hexdigest()
