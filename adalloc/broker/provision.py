"""Make a topic, or hold one that exists against what is asked of it."""

import time
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from adalloc.broker.base import TIMEOUT, Broker, Replicas
from adalloc.broker.layout import PARTITIONS, falls_short, safe_config
from adalloc.model.periods import DAY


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
        deadline = time.monotonic() + TIMEOUT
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
