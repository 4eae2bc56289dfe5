"""Several Redis servers that fail over: under Sentinel, or as a Cluster."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

import redis
from redis.crc import REDIS_CLUSTER_HASH_SLOTS

from adalloc.local.processes import LOOPBACK, free_port
from adalloc.local.redis import LocalRedis

_SYNC_AT_ONCE = "repl-diskless-sync-delay 0"


class _Group:
    def __init__(self, folder: Path, binary: str | None) -> None:
        self._folder, self._binary = folder, binary
        self._started: list[LocalRedis] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for server in self._started:
            server.kill()

    def _start(
        self, config: Sequence[str], options: Sequence[str] = (), port: int | None = None
    ) -> LocalRedis:
        folder = self._folder / f"redis-{len(self._started)}"
        self._started.append(LocalRedis(folder, options, self._binary, config, port))
        return self._started[-1]

    def _wait_until(self, ready: Callable[[], object]) -> None:
        def is_ready() -> object:
            with suppress(redis.RedisError):  # a server that is loading its data
                return ready()
            return False

        self._started[-1].wait_until(is_ready, timeout=300)


class LocalSentinel(_Group):
    """A primary and two replicas, under three Sentinels that fail over after `patience` seconds.

    `advertise` gives, for a server's port, the one by which all others are to reach it.
    """

    NAME = "ledger"

    def __init__(
        self,
        folder: Path,
        config: Sequence[str] = (),
        binary: str | None = None,
        patience: float = 1,
        advertise: Callable[[int], int] = lambda port: port,
    ) -> None:
        super().__init__(folder, binary)
        self._by_port: dict[int, LocalRedis] = {}
        with ExitStack() as on_error:
            on_error.push(self)
            following: list[str] = []
            for _ in range(3):
                public = advertise(port := free_port())
                own = [_SYNC_AT_ONCE, f"replica-announce-port {public}", *following]
                self._by_port[public] = self._start([*own, *config], port=port)
                following = following or [f"replicaof {LOOPBACK} {public}"]
            self.servers = list(self._by_port.values())
            self._wait_until(lambda: _replicas_online(self.servers[0]) == 2)
            watch = [
                f"sentinel monitor {self.NAME} {LOOPBACK} {next(iter(self._by_port))} 2",
                f"sentinel down-after-milliseconds {self.NAME} {patience * 1000:.0f}",
                f"sentinel failover-timeout {self.NAME} {max(patience * 2, 5) * 1000:.0f}",
            ]
            self.sentinels = [self._start(watch, ["--sentinel"]) for _ in range(3)]
            self.await_whole()
            on_error.pop_all()
        hosts = ",".join(f"{LOOPBACK}:{each.port}" for each in self.sentinels)
        self.url = f"redis+sentinel://{hosts}/{self.NAME}"

    def primary(self) -> LocalRedis:
        _, port = self.sentinels[0].call("SENTINEL", "GET-MASTER-ADDR-BY-NAME", self.NAME)
        return self._by_port[int(port)]

    def fail_over(self) -> None:
        """Have a replica promoted while the primary still runs, as an operator would."""
        before = self.primary()

        def is_replaced() -> bool:
            if self.primary() is not before:
                return True
            # Refused while one is under way. Sentinel does not retry one that it has given up.
            self.sentinels[0].call("SENTINEL", "FAILOVER", self.NAME)
            return False

        self._wait_until(is_replaced)

    def await_successor(self, primary: LocalRedis) -> None:
        self._wait_until(lambda: self.primary() is not primary)

    def await_whole(self) -> None:
        """Until the group could fail over again."""

        def knows_all(sentinel: LocalRedis) -> bool:
            others = [sentinel.call("SENTINEL", of, self.NAME) for of in ("REPLICAS", "SENTINELS")]
            flags = sorted(each[each.index(b"flags") + 1] for kind in others for each in kind)
            # A peer's vote that the last primary was down stays among its flags after a failover.
            flags = [each.removesuffix(b",master_down") for each in flags]
            return flags == [b"sentinel", b"sentinel", b"slave", b"slave"]

        self._wait_until(
            lambda: _replicas_online(self.primary()) == 2 and all(map(knows_all, self.sentinels))
        )


class LocalCluster(_Group):
    """Three primaries with a replica each, which takes over after `patience` seconds."""

    def __init__(
        self,
        folder: Path,
        config: Sequence[str] = (),
        binary: str | None = None,
        patience: float = 2,
    ) -> None:
        super().__init__(folder, binary)
        shared = [
            "cluster-enabled yes",
            f"cluster-node-timeout {patience * 1000:.0f}",
            "repl-ping-replica-period 1",  # a replica is listed only once it has had some data
            _SYNC_AT_ONCE,
            *config,
        ]
        with ExitStack() as on_error:
            on_error.push(self)
            buses = [free_port() for _ in range(6)]
            self.servers = [self._start([*shared, f"cluster-port {bus}"]) for bus in buses]
            self._join(buses)
            self.await_whole()
            on_error.pop_all()
        self.url = self.servers[0].url

    def owner(self, slot: int) -> LocalRedis:
        running = next(each for each in self.servers if each.child.poll() is None)
        ranges = running.call("CLUSTER", "SLOTS")
        port = next(primary[1] for first, last, primary, *_ in ranges if first <= slot <= last)
        return next(each for each in self.servers if each.port == port)

    def await_whole(self) -> None:
        """Until every node knows of a primary and a replica for every slot."""

        def is_content(server: LocalRedis) -> bool:
            return (
                b"cluster_state:ok" in server.call("CLUSTER", "INFO")
                and all(len(nodes) == 2 for _, _, *nodes in server.call("CLUSTER", "SLOTS"))
                and (server.call("ROLE")[0] == b"slave" or _replicas_online(server) == 1)
            )

        self._wait_until(lambda: all(map(is_content, self.servers)))

    def _join(self, buses: list[int]) -> None:
        primaries, replicas, slots = self.servers[:3], self.servers[3:], REDIS_CLUSTER_HASH_SLOTS
        for at, server in enumerate(primaries):
            server.call("CLUSTER", "SET-CONFIG-EPOCH", at + 1)
            server.call("CLUSTER", "ADDSLOTSRANGE", slots * at // 3, slots * (at + 1) // 3 - 1)
        for at, server in enumerate(self.servers):
            for other, bus in zip(self.servers[:at], buses, strict=False):
                server.call("CLUSTER", "MEET", LOOPBACK, other.port, bus)
        pairs = list(zip(replicas, (p.call("CLUSTER", "MYID") for p in primaries), strict=True))
        self._wait_until(lambda: all(each.call("CLUSTER", "REPLICATE", of) for each, of in pairs))


def _replicas_online(server: LocalRedis) -> int:
    return int(server.call("INFO", "replication").count(b"state=online"))
