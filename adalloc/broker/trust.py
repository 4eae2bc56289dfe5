"""Before serving, make sure that the ledger knows of every charge and matches the topic.

A decision is published only after its commit. So if the decisions topic is read first and the
ledger second, a decision that the ledger has not reached shows that Redis has lost a commit.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NoReturn

import msgspec

from adalloc.broker.base import Broker
from adalloc.broker.scan import scan, too_short
from adalloc.engine.commit import Snapshot
from adalloc.errors import HaltedError
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.ledger import halt, note_topic_id, read_snapshot
from adalloc.model.decision import Decision
from adalloc.model.notice import Charge

REMADE = "deleted and made again"

_decode = msgspec.json.Decoder(Decision).decode
_decode_charge = msgspec.json.Decoder(Charge).decode


def first_snapshot(store: Store) -> Snapshot:
    """For a process to start with. No replica need have its commits, so they are not remembered."""
    return replace(read_snapshot(store), commits=0)


def trusted_snapshot(broker: Broker, store: Store, remembered: Snapshot) -> Snapshot:
    """The ledger's state; or halt every worker if it is behind Kafka or what this one has seen."""
    if reason := read_snapshot(store).halted:
        raise HaltedError(reason)
    topic = broker.settings.decisions_topic
    extents = broker.extents(topic)
    tail = 2 * broker.settings.batch_size // max(len(extents), 1) + 100
    values = [value for records in scan(broker, topic, tail) for value in records.values]
    charges = list(latest_charges(broker, tail)) if read_snapshot(store).has_held else []
    snapshot = read_snapshot(store, remembered.ledger.tables)
    store.await_replicas()  # or a failover could take back what it is about to remember

    evidence = _forgotten(remembered, snapshot)
    if unknown := next((d for d in decisions_in(values) if snapshot.lacks(d)), None):
        evidence = f"it lacks the decision for source {unknown.source_name} offset {unknown.offset}"
    elif unbilled := next(filter(snapshot.lacks, charges), None):
        evidence = f"it lacks the charge for {unbilled.source_name} offset {unbilled.offset}"
    elif not values and not snapshot.commits and any(each.end for each in extents.values()):
        evidence = f"it is empty, but {topic} has held decisions"
    if evidence:
        _halt(
            store,
            f"the ledger in Redis is behind what was published ({evidence}), so serving could "
            "overspend: run `adalloc ledger rebuild`",
        )
    return snapshot


def require_same_topic(broker: Broker, store: Store, snapshot: Snapshot) -> None:
    """Halt if the impressions topic is not the one that the ledger's positions are in."""
    topic = broker.settings.impressions_topic
    if (topic_id := broker.identity(topic)) is None or topic_id == snapshot.topic_id:
        return
    if snapshot.topic_id and snapshot.positions:
        _halt(
            store,
            f"the topic {topic} was {REMADE} (its id has changed): run `adalloc ledger "
            "reposition` to keep all spend and read its new records",
        )
    note_topic_id(store, topic_id)


def require_no_lost_tail(broker: Broker, store: Store, offsets: Mapping[int, int]) -> None:
    """Halt if a partition ends before its committed offset. A leaderless one cannot be told."""
    topic = broker.settings.impressions_topic
    if offsets and (short := too_short(broker, topic, offsets)):
        halt_as_diverged(store, topic, f"partition {short[0]} is shorter than it was")


def halt_as_diverged(store: Store, topic: str, evidence: str) -> NoReturn:
    _halt(
        store,
        f"the topic {topic} has lost records that were decided ({evidence}), as after an unclean "
        "election, or was made again: run `adalloc ledger reposition` to keep all spend and go on "
        "from where it differs",
    )


def decisions_in(values: Iterable[bytes | None]) -> Iterator[Decision]:
    """Those that a worker wrote."""
    for value in values:
        try:
            decision = _decode(value or b"")
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            continue
        if decision.offset is not None:
            yield decision


def charges_in(values: Iterable[bytes | None]) -> Iterator[Charge]:
    """Those that a worker wrote."""
    for value in values:
        with suppress(msgspec.DecodeError, UnicodeError, RecursionError):
            yield _decode_charge(value or b"")


def latest_charges(broker: Broker, count: int) -> Iterator[Charge]:
    for records in scan(broker, broker.settings.charges_topic, count):
        yield from charges_in(records.values)


def _forgotten(before: Snapshot, after: Snapshot) -> str | None:
    if after.repaired > before.repaired:
        return None
    if after.commits < before.commits:
        return f"it has {after.commits:,} commits, and had {before.commits:,}"
    for name, table in before.ledger.tables.items():
        lower = (after.ledger.table(name, len(table))[: len(table)] < table).any()
        if lower and after.keeps(name) and name.is_recountable:
            return f"the spend in ledger:{name} has gone down"
    return None


def _halt(store: Store, reason: str) -> NoReturn:
    halt(store, reason)
    raise HaltedError(reason)
