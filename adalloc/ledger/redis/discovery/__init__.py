"""Find the server that holds the ledger: the one named, a Sentinel group's, or a Cluster's.

redis-py's own Sentinel and Cluster clients are not used, because they retry on another server
without saying so, and follow a hash slot that has only half arrived.
"""

from functools import partial

from adalloc.errors import InputError
from adalloc.ledger.redis.discovery import cluster, sentinel
from adalloc.ledger.redis.discovery.survey import Survey, greet
from adalloc.ledger.redis.endpoints import Endpoints, RedisNode


class Finder:
    """It remembers a Cluster's nodes, so the one in the URL may fail once it has answered."""

    def __init__(self, endpoints: Endpoints, prefix: str) -> None:
        self._endpoints, self._prefix = endpoints, prefix
        self._peers: list[RedisNode] = []

    def find(self) -> RedisNode:
        """A server that has just answered. It returns or raises within the timeout."""
        endpoints, survey = self._endpoints, Survey(self._endpoints)
        if endpoints.service:
            return sentinel.find_primary(survey, endpoints)
        if not self._peers:
            modes = {each.mode for each in survey.ask(endpoints.nodes, greet).values()}
            if "cluster" not in modes:
                return self._single_server(modes)
        known = {*endpoints.nodes, *self._peers}
        views = cluster.ask_all(survey, known, partial(cluster.read_view, self._prefix))
        self._peers = cluster.nodes_named_in(views) or self._peers
        return cluster.slot_owner(views)

    def _single_server(self, modes: set[str]) -> RedisNode:
        if "sentinel" in modes:
            raise InputError(
                f"{self._endpoints} is a Sentinel, so write ADALLOC_REDIS_URL as "
                f"redis+sentinel://{self._endpoints}/NAME"
            )
        if len(self._endpoints.nodes) > 1:
            raise InputError(
                "ADALLOC_REDIS_URL names several servers that are not a Cluster: "
                "name the primary alone, or its Sentinels"
            )
        return self._endpoints.nodes[0]
