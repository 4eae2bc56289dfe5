"""Apache Kafka in KRaft mode, as one node or several. Each is both broker and controller."""

import base64
import uuid
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from adalloc.local.jars import VERSION, java_command
from adalloc.local.processes import LOOPBACK, Process, free_port

_START_TIMEOUT_SECONDS = 180
_SMALL_AND_QUICK = {
    "auto.create.topics.enable": "false",
    "background.threads": 2,
    "num.io.threads": 4,
    "num.network.threads": 1,
    "log.cleaner.backoff.ms": 1000,
    "log.cleaner.dedupe.buffer.size": 4 << 20,
    "log.index.size.max.bytes": 1 << 20,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.num.partitions": 1,
    "broker.heartbeat.interval.ms": 500,
    "broker.session.timeout.ms": 4000,  # how long a killed node keeps the partitions that it led
}


class KafkaNode(Process):
    """`kill` is a crash and `stop` a controlled shutdown. `start` runs it again, with its data."""

    def __init__(self, folder: Path, ports: Mapping[str, int]) -> None:
        self.ports, self.port = ports, ports["CLIENT"]
        self.data = folder / "data"
        command = java_command("kafka.Kafka", "server.properties")
        super().__init__(command, folder / f"{folder.name}.log")

    def start(self) -> None:
        """Start the node and return at once. `await_ready` waits for it."""
        self._starts_at = len(self.output()) if self.log.exists() else 0
        super().start()

    def await_ready(self) -> None:
        """Wait until the node serves clients, for which most of the nodes must be running."""
        self.wait_until(
            lambda: "Kafka Server started" in self.output()[self._starts_at :],
            _START_TIMEOUT_SECONDS,
        )


class ApacheKafka:
    """Clients use the listener CLIENT, which is plain text.

    `config` adds to each node's server.properties, and `listeners` names further listeners with
    their security protocols. With `advertised_ports`, clients reach each node through a proxy.
    """

    name = f"Apache Kafka {VERSION}"

    def __init__(
        self,
        folder: Path,
        nodes: int = 1,
        config: Mapping[str, object] | None = None,
        listeners: Mapping[str, str] | None = None,
        advertised_ports: Sequence[int] = (),
    ) -> None:
        protocols = dict.fromkeys(("CLIENT", "BROKER", "CONTROLLER"), "PLAINTEXT")
        protocols |= listeners or {}
        bound = [{name: free_port() for name in protocols} for _ in range(nodes)]
        advertised = advertised_ports or [ports["CLIENT"] for ports in bound]
        self.bootstrap = ",".join(f"{LOOPBACK}:{port}" for port in advertised)
        shared = _shared_config(protocols, bound) | dict(config or {})
        homes = [folder / f"kafka-{number}" for number in range(nodes)]
        for number, (home, ports) in enumerate(zip(homes, bound, strict=True)):
            own = {
                "node.id": number,
                "log.dirs": "data",
                "listeners": _addresses(ports),
                "advertised.listeners": _addresses(ports | {"CLIENT": advertised[number]}),
            }
            home.mkdir()
            lines = (f"{name}={value}\n" for name, value in (shared | own).items())
            (home / "server.properties").write_text("".join(lines), encoding="latin-1")
        _format(homes)
        self.nodes: list[KafkaNode] = []  # by node id
        try:
            self.nodes.extend(map(KafkaNode, homes, bound))
            self.await_ready()
        except BaseException:
            self.stop()
            raise
        self.port = self.nodes[0].port

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def await_ready(self) -> None:
        for node in self.nodes:
            node.await_ready()

    def stop(self) -> None:
        for node in self.nodes:
            node.kill()


def _shared_config(
    protocols: Mapping[str, str], bound: Sequence[Mapping[str, int]]
) -> dict[str, object]:
    voters = (f"{number}@{LOOPBACK}:{ports['CONTROLLER']}" for number, ports in enumerate(bound))
    replicas = min(3, len(bound))
    return _SMALL_AND_QUICK | {
        "process.roles": "broker,controller",
        "controller.quorum.voters": ",".join(voters),
        "controller.listener.names": "CONTROLLER",
        "inter.broker.listener.name": "BROKER",
        "listener.security.protocol.map": ",".join(map(":".join, protocols.items())),
        "offsets.topic.replication.factor": replicas,
        "transaction.state.log.replication.factor": replicas,
        "transaction.state.log.min.isr": max(1, replicas - 1),
    }


def _addresses(ports: Mapping[str, int]) -> str:
    return ",".join(f"{name}://{LOOPBACK}:{port}" for name, port in ports.items())


def _format(homes: Sequence[Path]) -> None:
    cluster = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
    options = f"--cluster-id={cluster}", "--config=server.properties"
    command = java_command("kafka.tools.StorageTool", "format", *options)
    with ExitStack() as stack:
        for tool in [stack.enter_context(Process(command, home / "format.log")) for home in homes]:
            if tool.child.wait():
                tool.check()
