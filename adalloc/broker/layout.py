"""How adalloc's topics should be laid out."""

import math

from adalloc.model.periods import DAY
from adalloc.settings import Settings

PARTITIONS = 4
REPLICAS = 3
IN_SYNC = 2
DECISION_DAYS = 100  # the ledger is rebuilt from decisions, so they outlast a quarter's flight
EVENT_DAYS = 14  # the longest outage that loses no event
_MORE_IS_SAFER = "retention.ms", "retention.bytes", "min.insync.replicas"


def safe_config(replicas: int) -> dict[str, str]:
    """Under which an acknowledged record is kept until its retention ends."""
    return {
        "cleanup.policy": "delete",
        "min.insync.replicas": str(min(IN_SYNC, replicas)),
        "unclean.leader.election.enable": "false",
    }


def retention_config(days: int, is_source: bool) -> dict[str, str]:
    """0 days is for ever."""
    return {"retention.ms": str(days * DAY or -1)} | (
        {"retention.bytes": "-1"} if is_source else {}
    )


def is_ledger_source(settings: Settings, topic: str) -> bool:
    """Whether a lost ledger is rebuilt from it."""
    if topic in settings.topics:
        return topic == settings.decisions_topic
    return topic in (settings.charges_topic, settings.changes_topic_name)


def model_of(settings: Settings, topic: str) -> str | None:
    """Billing may start years later, so its topics take after the two that are there already."""
    models = dict(zip(settings.billing_topics, settings.topics, strict=False))
    return None if topic in settings.topics else models.get(topic)


def sound_config(settings: Settings, topic: str, replicas: int) -> dict[str, str]:
    is_source = is_ledger_source(settings, topic)
    days = DECISION_DAYS if is_source else EVENT_DAYS
    if topic == settings.changes_topic_name:
        days = 0  # a credit counts for ever
    return safe_config(replicas) | retention_config(days, is_source)


def falls_short(name: str, value: str, wanted: str) -> bool:
    """More retention, or more replicas in sync, than is wanted will do. Else only the same will."""
    if name in _MORE_IS_SAFER and wanted.removeprefix("-").isdecimal():
        has, needs = (math.inf if int(each) < 0 else int(each) for each in (value, wanted))
        return has < needs
    return value.casefold() != wanted.casefold()
