"""What the guarantees need of a topic, and it lacks."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from adalloc.broker.base import Broker, Replicas
from adalloc.broker.layout import IN_SYNC, REPLICAS

ALTER = "run `adalloc topics create --alter"
_LARGEST_BATCH = 1_000_000  # bytes, of librdkafka's producer


class Risk(NamedTuple):
    found: str  # it follows the topic's name
    remedy: str
    is_fault: bool = False  # serving has stopped already


def topic_risks(broker: Broker, topic: str) -> Iterator[Risk]:
    is_written = topic not in (broker.settings.impressions_topic, broker.settings.notices_topic)
    return risks(broker.partitions(topic), broker.config(topic), is_written)


def risks(
    partitions: Mapping[int, Replicas], config: Mapping[str, str], is_written: bool
) -> Iterator[Risk]:
    """`is_written` is whether workers write to the topic."""
    yield from _of_replicas(partitions, int(config.get("min.insync.replicas", 0)))
    if not config:
        yield Risk("its settings cannot be seen", "give this Kafka user DescribeConfigs on it")
    if config.get("unclean.leader.election.enable") == "true":
        found = "unclean.leader.election.enable is true, so a failover may lose its last records"
        yield Risk(found, f"{ALTER}`")
    if "compact" in config.get("cleanup.policy", ""):
        yield Risk("compaction keeps only the last record of each key", f"{ALTER}`")
    largest = int(config.get("max.message.bytes", _LARGEST_BATCH))
    if largest < _LARGEST_BATCH and is_written:
        found = f"max.message.bytes is {largest:,}, so it may refuse what a worker sends"
        yield Risk(found, f"{ALTER} --config max.message.bytes=1048588`")


def _of_replicas(partitions: Mapping[int, Replicas], needed: int) -> Iterator[Risk]:
    restart = "start the brokers that are down"
    if lost := [at for at, each in partitions.items() if each.leader is None]:
        yield Risk(f"partition {_listed(lost)} has no leader", restart, is_fault=True)
    led = {at: each for at, each in partitions.items() if each.leader is not None}
    if stuck := [at for at, each in led.items() if each.in_sync < min(needed, each.assigned)]:
        found = f"partition {_listed(stuck)} has too few replicas in sync to be written to"
        yield Risk(found, restart, is_fault=True)
    elif behind := [at for at, each in led.items() if each.in_sync < each.assigned]:
        yield Risk(f"partition {_listed(behind)} has a replica out of sync", restart)

    replicas = min((each.assigned for each in partitions.values()), default=REPLICAS)
    if replicas < REPLICAS:
        outcome = "loses records" if replicas == 1 else "stops serving or loses records"
        found = f"with a replication factor of {replicas}, a broker's failure {outcome}"
        remedy = f"run {REPLICAS} brokers, and add replicas with kafka-reassign-partitions.sh"
        yield Risk(found, remedy)
    if replicas > 1 and 0 < needed < IN_SYNC:
        found = "min.insync.replicas is 1, so one broker may hold the only copy of a record"
        yield Risk(found, f"{ALTER}`")


def _listed(partitions: list[int]) -> str:
    return ", ".join(map(str, sorted(partitions)))
