"""How adalloc's three topics should be laid out."""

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


def retention_config(days: int, is_decisions: bool) -> dict[str, str]:
    """0 days is for ever."""
    return {"retention.ms": str(days * DAY or -1)} | (
        {"retention.bytes": "-1"} if is_decisions else {}
    )


def sound_config(settings: Settings, topic: str, replicas: int) -> dict[str, str]:
    is_decisions = topic in (settings.decisions_topic, settings.charges_topic)
    days = DECISION_DAYS if is_decisions else EVENT_DAYS
    return safe_config(replicas) | retention_config(days, is_decisions)


def falls_short(name: str, value: str, wanted: str) -> bool:
    """More retention, or more replicas in sync, than is wanted will do. Else only the same will."""
    if name in _MORE_IS_SAFER and wanted.removeprefix("-").isdecimal():
        has, needs = (math.inf if int(each) < 0 else int(each) for each in (value, wanted))
        return has < needs
    return value.casefold() != wanted.casefold()
