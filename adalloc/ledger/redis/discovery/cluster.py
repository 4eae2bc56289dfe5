"""Which node of a Cluster has the ledger's hash slot, and all of it."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field

import redis
from redis.crc import key_slot
from redis.exceptions import MovedError

from adalloc.errors import UnavailableError
from adalloc.ledger.redis.discovery.survey import Call, Question, Survey, greet
from adalloc.ledger.redis.endpoints import RedisNode
from adalloc.ledger.redis.refusals import FINISH_MIGRATION, RefusedError, explain


@dataclass
class View:
    """What one node says."""

    is_replica: bool
    owner: RedisNode | None = None
    refusal: redis.ResponseError | None = None  # if it names no owner
    keys_in_slot: int = 0
    peers: list[RedisNode] = field(default_factory=list)


def read_view(prefix: str, node: RedisNode, call: Call) -> View:
    view = View(greet(node, call).is_replica)
    try:
        call("EXISTS", prefix)
        view.owner = node
    except MovedError as moved:
        view.owner = RedisNode(moved.host or node.host, moved.port)
    except redis.ResponseError as refusal:
        view.refusal = refusal
    with suppress(redis.ResponseError):  # `safety.risks` reports the missing rights
        view.peers = _peers(call("CLUSTER", "NODES").decode())
        view.keys_in_slot = call("CLUSTER", "COUNTKEYSINSLOT", key_slot(prefix.encode()))
    return view


def ask_all(
    survey: Survey, known: set[RedisNode], question: Question[View]
) -> dict[RedisNode, View]:
    """These nodes, and then those that they name."""
    views = survey.ask(known, question)
    with suppress(UnavailableError):
        views |= survey.ask(set(nodes_named_in(views)) - known, question)
    return views


def nodes_named_in(views: dict[RedisNode, View]) -> list[RedisNode]:
    return list({node for view in views.values() for node in (*view.peers, view.owner) if node})


def slot_owner(views: dict[RedisNode, View]) -> RedisNode:
    # A primary that has been cut off and replaced still claims the slot, but is outvoted.
    votes = Counter(view.owner for view in views.values())
    claimants = [node for node, view in views.items() if view.owner == node]
    if not claimants:
        for node, view in views.items():
            if view.refusal:
                raise explain(view.refusal, str(node))
        raise UnavailableError(
            f"cannot use Redis at {votes.most_common(1)[0][0]}, which has the ledger's hash "
            "slot: it does not answer, and no replica has taken over"
        )
    owner = max(claimants, key=votes.__getitem__)

    # An owner forgets a migration if it fails over, and would then serve the keys it has left.
    for node, view in views.items():
        if view.keys_in_slot and not view.is_replica and view.owner not in (node, None):
            found = f"the ledger's hash slot is split between Redis at {owner} and {node}"
            raise RefusedError(found, FINISH_MIGRATION)
    return owner


def _peers(listing: str) -> list[RedisNode]:
    """From lines of `id ip:port@bus[,hostname] flags ...`. A certificate names the hostname."""
    peers = []
    for line in listing.splitlines():
        _, address, flags, *_ = line.split()
        endpoint, _, rest = address.partition("@")
        ip, _, port = endpoint.rpartition(":")
        hostname = [*rest.split(","), ""][1]
        if (hostname or ip) and not {"fail", "noaddr", "handshake"} & set(flags.split(",")):
            peers.append(RedisNode(hostname or ip, int(port)))
    return peers
