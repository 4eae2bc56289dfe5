"""What the Redis settings name, and how to open a connection to any one server."""

import re
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, unquote, urlencode, urlsplit

import redis
from redis.backoff import NoBackoff
from redis.connection import parse_url
from redis.retry import Retry

from adalloc.errors import InputError
from adalloc.settings import Settings
from adalloc.text import quoted

_URL = re.compile(
    r"(?P<scheme>rediss?)(?P<sentinel>\+sentinel)?://(?P<user>[^/?#]*@)?"
    r"(?P<hosts>[^/?#]*)(?P<path>[^?#]*)(?P<query>.*)",
    re.IGNORECASE | re.DOTALL,
)
_FORMS = "redis://host:6379/0 or redis+sentinel://host:26379,host:26379/NAME"


_USED = {"host", "port", "db", "username", "password", "client_name", "lib_name", "lib_version"}
_USED |= {"socket_timeout", "socket_connect_timeout", "health_check_interval"}
# A URL is often shared with other programs, and says how they decode replies and pool or retry
# calls. The ledger relies on its own choices of those.
_IGNORED = {"protocol", "decode_responses", "legacy_responses", "encoding", "encoding_errors"}
_IGNORED |= {"retry_on_timeout", "retry_on_error", "max_connections", "timeout"}
_IGNORED |= {"socket_keepalive", "socket_read_size"}


class RedisNode(NamedTuple):
    host: str  # or the path of a Unix socket
    port: int | None

    def __str__(self) -> str:
        return self.host if self.port is None else f"{self.host}:{self.port}"


class Endpoints:
    """`nodes` are the URL's hosts. They are Sentinels if `service` names the group they watch."""

    def __init__(self, settings: Settings, timeout: float) -> None:
        self.timeout = timeout
        try:
            url = without_ignored_options(settings.redis_url.get_secret_value())
            self.nodes, self.service, from_url = _parse(url)
        except ValueError:  # its message may quote a password
            raise InputError(f"ADALLOC_REDIS_URL is not like {_FORMS}") from None
        tls = {
            "ssl_ca_certs": settings.redis_ca_file,
            "ssl_certfile": settings.redis_cert_file,
            "ssl_keyfile": settings.redis_key_file,
        }
        if any(tls.values()) and from_url.get("connection_class") is not redis.SSLConnection:
            raise InputError(
                "a Redis certificate is set, so ADALLOC_REDIS_URL must start rediss:// "
                "or rediss+sentinel://"
            )
        password, sentinel_password = settings.redis_password, settings.redis_sentinel_password
        self._options: dict[str, Any] = {
            "username": settings.redis_username,
            "password": password and password.get_secret_value(),
            "protocol": 2,
            "socket_timeout": timeout,
            "socket_connect_timeout": timeout / 2,
            # Were a pipeline to catch a lost connection, it would report a WATCH that failed, and
            # its caller would believe that nothing was written.
            "retry": Retry(NoBackoff(), 0, supported_errors=()),
            **{name: str(path) for name, path in tls.items() if path},
            **from_url,
        }
        self._sentinel_options: dict[str, Any] = {
            "username": settings.redis_sentinel_username,
            "password": sentinel_password and sentinel_password.get_secret_value(),
            "db": 0,
        }

    def __str__(self) -> str:
        return ",".join(map(str, self.nodes)) + (f"/{self.service}" if self.service else "")

    def pool(self, node: RedisNode, is_sentinel: bool = False) -> Any:
        """It connects to nothing until it is used."""
        options = self._options | (self._sentinel_options if is_sentinel else {})
        if node.port is None:
            return redis.ConnectionPool(**options, path=node.host)
        options |= {"host": node.host, "port": node.port, "socket_keepalive": True}
        return redis.ConnectionPool(**options)


def _parse(url: str) -> tuple[list[RedisNode], str | None, dict[str, Any]]:
    """redis-py reads all but the list of hosts and the name that Sentinels know."""
    if not (parts := _URL.fullmatch(url)):
        options = parse_url(url)
        if "path" not in options:
            raise ValueError
        return [RedisNode(options.pop("path"), None)], None, options
    service, path, default_port = None, parts["path"], 6379
    if parts["sentinel"]:
        name, _, database = path.removeprefix("/").partition("/")
        service, path, default_port = unquote(name), f"/{int(database or 0)}", 26379
        if not service:
            raise ValueError
    hosts = [urlsplit(f"//{each}") for each in parts["hosts"].split(",")]
    if len(hosts) > 1 and not all(each.hostname for each in hosts):
        raise ValueError
    options = parse_url(f"{parts['scheme'].lower()}://{parts['user'] or ''}{path}{parts['query']}")
    default_host, default_port = options.pop("host", "localhost"), options.pop("port", default_port)
    nodes = [
        RedisNode(unquote(each.hostname or default_host), each.port or int(default_port))
        for each in hosts
    ]
    return nodes, service, options


def without_ignored_options(url: str) -> str:
    """Raises InputError for an option that cannot be used, or ValueError if it cannot be named."""
    address, _, query = url.partition("#")[0].partition("?")
    options = [(name, value) for name, value in parse_qsl(query) if name not in _IGNORED]
    for name, value in options:
        if fault := _fault(name, value, has_tls=address.lower().startswith("rediss")):
            if "@" in query:  # the `?` may be in a password, which must not be quoted
                raise ValueError
            raise InputError(f"ADALLOC_REDIS_URL has {fault}")
    return f"{address}?{urlencode(options)}"


def _fault(name: str, value: str, has_tls: bool) -> str | None:
    option = f"the option {quoted(name)}"
    if name.startswith("ssl") and not has_tls:
        return f"{option}: for TLS, start it with rediss://"
    if name not in _USED and not name.startswith("ssl_"):
        return f"{option}, which adalloc does not know: leave it out"
    try:
        parse_url(f"redis://?{urlencode({name: value})}")
    except ValueError:
        return f"a wrong value for {option}"
    return None
