"""Make a topic, or compare one that exists with what was asked and what the guarantees need."""

import time
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from adalloc.broker.base import TIMEOUT_SECONDS, Broker, Replicas
from adalloc.broker.layout import IN_SYNC, PARTITIONS, REPLICAS, falls_short, safe_config
from adalloc.model.periods import DAY

ALTER = "run `adalloc topics create --alter"
_LARGEST_BATCH_BYTES = 1_000_000  # of librdkafka's producer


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
    largest = int(config.get("max.message.bytes", _LARGEST_BATCH_BYTES))
    if largest < _LARGEST_BATCH_BYTES and is_written:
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


class Wanted(NamedTuple):
    """Only what the user asked for. An empty value in `config` leaves that to the broker."""

    partitions: int | None
    replicas: int | None
    config: Mapping[str, str]


class TopicOutcome(NamedTuple):
    summary: str
    unmet: list[str]  # each follows the topic's name


def provide(broker: Broker, topic: str, wanted: Wanted, alter: bool) -> TopicOutcome:
    state = "exists"
    if not broker.partitions(topic):
        _make(broker, topic, wanted)
        state = "made"
    elif alter and _alter(broker, topic, wanted):
        state = "altered"
    present, config = broker.partitions(topic), broker.config(topic)
    count, replicas = len(present), _replicas(present)
    summary = f"{state}; partitions: {count}; replicas: {replicas}"
    if retention := int(config.get("retention.ms", 0)):
        summary += f"; kept for {'ever' if retention < 0 else f'{retention / DAY:g} days'}"
    unmet = _unmet(wanted, count, replicas, config) if state != "made" else ()
    return TopicOutcome(summary, list(unmet))


def _make(broker: Broker, topic: str, wanted: Wanted) -> None:
    usual = (
        1
        if topic in (broker.settings.dead_topic, broker.settings.changes_topic_name)
        else PARTITIONS
    )
    count, replicas, config = broker.layout_for(topic, usual, wanted.replicas)
    config = {name: to for name, to in (config | dict(wanted.config)).items() if to}
    broker.create_topic(topic, wanted.partitions or count, replicas, config)


def _alter(broker: Broker, topic: str, wanted: Wanted) -> bool:
    """Whether anything changed. Retention takes disk, so it changes only if that is asked for."""
    present, config = broker.partitions(topic), broker.config(topic)
    safeguards = safe_config(_replicas(present)).items()
    changes = {name: to for name, to in safeguards if falls_short(name, config.get(name, to), to)}
    changes |= wanted.config
    changes = {name: to for name, to in changes.items() if to and to != config.get(name)}
    if changes:
        broker.set_config(topic, changes)
        # Each broker learns of a change a moment after it is acknowledged.
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while broker.config(topic) == config and time.monotonic() < deadline:
            time.sleep(0.05)
    if grows := (wanted.partitions or 0) > len(present):
        broker.grow_topic(topic, wanted.partitions or 0)
    return grows or bool(changes)


def _unmet(wanted: Wanted, count: int, replicas: int, config: Mapping[str, str]) -> Iterator[str]:
    if count < (wanted.partitions or 0):
        yield (
            f"has only {count} of {wanted.partitions} partitions: add --alter to grow it, which "
            "moves keys to other partitions"
        )
    if replicas < (wanted.replicas or 0):
        yield (
            f"has only {replicas} of {wanted.replicas} replicas: add more with "
            "kafka-reassign-partitions.sh"
        )
    for name, value in wanted.config.items():
        if value and name in config and falls_short(name, config[name], value):
            yield f"has {name}={config[name]}, not {value}: add --alter to change it"


def _replicas(partitions: Mapping[int, Replicas]) -> int:
    return min((each.assigned for each in partitions.values()), default=0)
