"""Which server the Sentinels hold to be the primary."""

from functools import partial
from typing import NamedTuple

import redis

from adalloc.errors import InputError, UnavailableError
from adalloc.ledger.redis.discovery.survey import Call, Survey, fields, greet
from adalloc.ledger.redis.endpoints import Endpoints, RedisNode


class _View(NamedTuple):
    """The greatest is the newest."""

    epoch: int
    is_failing_over: bool  # and has not yet promoted a replica
    primary: RedisNode


def find_primary(survey: Survey, endpoints: Endpoints) -> RedisNode:
    """All are asked, since only the one that leads a failover knows of it from its start."""
    views = survey.ask(endpoints.nodes, partial(_read_view, endpoints.service), is_sentinel=True)
    newest = max(views.values())
    if newest.is_failing_over or survey.ask([newest.primary], greet)[newest.primary].is_replica:
        raise UnavailableError(f"Redis at {endpoints} is in the middle of a failover")
    return newest.primary


def _read_view(service: str | None, node: RedisNode, call: Call) -> _View:
    try:
        state = fields(call("SENTINEL", "MASTER", service))
    except redis.ResponseError as error:
        if "No such master" in str(error) or "unknown command" in str(error):
            raise InputError(
                f"{node} is not a Sentinel that watches {service!r}: mend ADALLOC_REDIS_URL"
            ) from None
        raise
    host, port = call("SENTINEL", "GET-MASTER-ADDR-BY-NAME", service)
    has_promoted = (host, port) != (state["ip"], state["port"])
    is_failing_over = b"failover_in_progress" in state["flags"] and not has_promoted
    return _View(int(state["config-epoch"]), is_failing_over, RedisNode(host.decode(), int(port)))
