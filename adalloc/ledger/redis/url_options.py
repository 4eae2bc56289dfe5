"""The options after the `?` of a Redis URL. redis-py would pass any of them to a constructor."""

from urllib.parse import parse_qsl, urlencode

from redis.connection import parse_url

from adalloc.errors import InputError
from adalloc.text import quoted

_USED = {"host", "port", "db", "username", "password", "client_name", "lib_name", "lib_version"}
_USED |= {"socket_timeout", "socket_connect_timeout", "health_check_interval"}
# A URL is often shared with other programs, and says how they decode replies and pool or retry
# calls. The ledger relies on its own choices of those.
_IGNORED = {"protocol", "decode_responses", "legacy_responses", "encoding", "encoding_errors"}
_IGNORED |= {"retry_on_timeout", "retry_on_error", "max_connections", "timeout"}
_IGNORED |= {"socket_keepalive", "socket_read_size"}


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
