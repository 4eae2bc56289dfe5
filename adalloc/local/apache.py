"""Apache Kafka in KRaft mode, as one node that is both broker and controller."""

import base64
import uuid
from collections.abc import Mapping
from pathlib import Path

from adalloc.local.jars import VERSION, java_command
from adalloc.local.processes import LOOPBACK, Process, free_port

LISTENERS = "CLIENT", "BROKER", "CONTROLLER"

_START_TIMEOUT_SECONDS = 180
_ONE_SMALL_NODE = {
    "node.id": 0,
    "process.roles": "broker,controller",
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "BROKER",
    "listener.security.protocol.map": ",".join(f"{name}:PLAINTEXT" for name in LISTENERS),
    "log.dirs": "data",
    "offsets.topic.replication.factor": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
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


class ApacheKafka(Process):
    """A node that has been started, but serves only once `await_ready` returns.

    `ports` are by listener, and `config` adds to server.properties. `kill` is a crash and `stop` a
    controlled shutdown, after which `start` runs it again with its data.
    """

    name = f"Apache Kafka {VERSION}"

    def __init__(
        self,
        folder: Path,
        advertised_port: int | None = None,
        *,
        ports: Mapping[str, int] | None = None,
        config: Mapping[str, object] | None = None,
        cluster: uuid.UUID | None = None,
    ) -> None:
        self.ports = dict(ports or {name: free_port() for name in LISTENERS})
        self.port, self.data = self.ports["CLIENT"], folder / "data"
        advertised = self.ports | {"CLIENT": advertised_port or self.port}
        self.bootstrap = f"{LOOPBACK}:{advertised['CLIENT']}"
        properties = _ONE_SMALL_NODE | {
            "controller.quorum.voters": f"0@{LOOPBACK}:{self.ports['CONTROLLER']}",
            "listeners": _addresses(self.ports),
            "advertised.listeners": _addresses(advertised),
            **(config or {}),
        }
        folder.mkdir()
        lines = (f"{name}={value}\n" for name, value in properties.items())
        (folder / "server.properties").write_text("".join(lines), encoding="latin-1")
        _format(folder, cluster or uuid.uuid4())
        command = java_command("kafka.Kafka", "server.properties")
        super().__init__(command, folder / f"{folder.name}.log")

    def start(self) -> None:
        self._starts_at = len(self.output()) if self.log.exists() else 0
        super().start()

    def await_ready(self) -> None:
        self.wait_until(
            lambda: "Kafka Server started" in self.output()[self._starts_at :],
            _START_TIMEOUT_SECONDS,
        )


def _addresses(ports: Mapping[str, int]) -> str:
    return ",".join(f"{name}://{LOOPBACK}:{port}" for name, port in ports.items())


def _format(folder: Path, cluster: uuid.UUID) -> None:
    cluster_id = base64.urlsafe_b64encode(cluster.bytes).decode().rstrip("=")
    options = f"--cluster-id={cluster_id}", "--config=server.properties"
    command = java_command("kafka.tools.StorageTool", "format", *options)
    with Process(command, folder / "format.log") as tool:
        if tool.child.wait():
            tool.check()
