"""Look a deployment over and say how to mend what is wrong. Nothing here writes."""

import time
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Literal

from msgspec import Struct
from redis import ResponseError

from adalloc.allocators import make_allocator
from adalloc.allocators.adaptive import FRESH_FOR
from adalloc.broker import open_broker
from adalloc.broker.base import Broker
from adalloc.broker.scan import scan
from adalloc.codecs import codec_for
from adalloc.daemon.trust import decisions_in, is_beyond
from adalloc.engine.clock import FAR
from adalloc.errors import AdallocError
from adalloc.model.periods import MINUTE, rfc3339
from adalloc.model.progress import Position, Progress
from adalloc.settings import Settings
from adalloc.store import plans
from adalloc.store.campaigns import read_catalog
from adalloc.store.connection import Store
from adalloc.store.ledger import read_snapshot
from adalloc.store.safety import require_permissions, risks

Level = Literal["ok", "warning", "fault", "skipped"]
Verdict = tuple[Level, str, str | None]  # with what was found, and the remedy

_TAIL = 100  # records read from the end of each partition
_NEARLY_FULL = 0.9


class Finding(Struct):
    check: str
    level: Level
    found: str
    remedy: str | None = None


def examine(settings: Settings) -> list[Finding]:
    """At least one finding for each check. A check is skipped if one that it needs has a fault."""
    patient, findings, broken = _Patient(settings), [], set[str]()
    try:
        for name, needs, check, on_error in _CHECKS:
            verdicts: list[Verdict]
            if waiting := [each for each in needs if each in broken]:
                verdicts = [("skipped", f"it needs {' and '.join(waiting)}", None)]
            else:
                try:
                    verdicts = list(check(patient))
                except AdallocError as error:
                    verdicts = [("fault", str(error), on_error)]
            findings += [Finding(name, *each) for each in verdicts]
            if any(level in ("fault", "skipped") for level, _, _ in verdicts):
                broken.add(name)
    finally:
        patient.close()
    return findings


class _Patient:
    """The clients are made on first use, so that a wrong setting is one check's fault."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.wall_time = time.time_ns() // 1_000_000

    @cached_property
    def store(self) -> Store:
        return Store(self.settings, timeout=5)

    @cached_property
    def broker(self) -> Broker:
        return open_broker(self.settings)

    def close(self) -> None:
        for name in vars(self).keys() & {"store", "broker"}:
            getattr(self, name).close()


def _settings(patient: _Patient) -> Iterator[Verdict]:
    settings = patient.settings
    make_allocator(settings.allocator)
    if len(set(settings.topics)) < len(settings.topics):
        remedy = "give the impressions, decisions and dead-letter topics a name each"
        yield "fault", f"two topics have one name: {', '.join(settings.topics)}", remedy
    else:
        yield "ok", f"namespace {settings.namespace}, allocator {settings.allocator}", None


def _redis(patient: _Patient) -> Iterator[Verdict]:
    read_snapshot(patient.store)
    yield "ok", f"connected to {patient.store.address}", None


def _permissions(patient: _Patient) -> Iterator[Verdict]:
    require_permissions(patient.store)
    yield "ok", "Redis names no command of a commit that this user may not run", None


def _durability(patient: _Patient) -> Iterator[Verdict]:
    verdicts: list[Verdict] = []
    for risk in risks(patient.store):
        found, _, remedy = risk.partition(": ")
        level: Level = "fault" if "maxmemory-policy" in remedy else "warning"
        verdicts.append((level, found, remedy or "give the user +info"))
    with patient.store.redis() as client:
        try:
            info = client.info("memory") | client.info("replication")
        except ResponseError:  # which `risks` has reported
            info = {}
    if info.get("role", "master") != "master":
        verdicts.append(
            ("fault", "this Redis is a replica", "set ADALLOC_REDIS_URL to the primary")
        )
    if (limit := info.get("maxmemory")) and (share := info["used_memory"] / limit) > _NEARLY_FULL:
        found = f"Redis uses {share:.0%} of its maxmemory, and serving stops when it is full"
        verdicts.append(("warning", found, "raise maxmemory"))
    yield from verdicts or [("ok", "Redis has an append-only file and evicts nothing", None)]


def _kafka(patient: _Patient) -> Iterator[Verdict]:
    patient.broker.topics()
    yield "ok", f"connected to {patient.settings.kafka_bootstrap} by {patient.broker.client}", None


def _topics(patient: _Patient) -> Iterator[Verdict]:
    present, wanted = patient.broker.topics(), patient.settings.topics
    if missing := [topic for topic in wanted if topic not in present]:
        yield "fault", f"missing: {', '.join(missing)}", "run `adalloc topics create`"
    else:
        counts = ", ".join(f"{topic} {present[topic]}" for topic in wanted)
        yield "ok", f"partitions: {counts}", None


def _campaigns(patient: _Patient) -> Iterator[Verdict]:
    catalog = read_catalog(patient.store)
    if not catalog.version:
        found = f"namespace {patient.settings.namespace} has no campaigns"
        yield "fault", found, "run `adalloc campaigns load FILE`"
        return
    now = Progress(read_snapshot(patient.store).positions).latest or patient.wall_time
    start, end = catalog.flight.T
    live = int((~catalog.paused & (start <= now) & (now < end)).sum())
    found = f"{live:,} of {len(catalog.ids):,} are active and in flight at {rfc3339(now)}"
    if live:
        yield "ok", found, None
    else:
        yield "warning", found, "look at their status, start and end in `adalloc campaigns export`"


def _plan(patient: _Patient) -> Iterator[Verdict]:
    store, allocator = patient.store, make_allocator(patient.settings.allocator)
    snapshot = read_snapshot(store)
    if not allocator.uses_plan:
        yield "ok", f"{allocator.name} needs none", None
    elif (plan := plans.read_plan(store, snapshot.plan_version)) is None:
        remedy = "run `adalloc train`; with --history LOG it need not wait for traffic"
        yield "warning", "there is none, so workers serve by their fallback rule", remedy
    elif not allocator.can_use(plan):
        found = f"plan {plan.version} is for {plan.allocator}, so {allocator.name} cannot use it"
        yield "fault", found, "give the trainer and the workers the same ADALLOC_ALLOCATOR"
    else:
        age = max(0, (Progress(snapshot.positions).now or plan.made_at) - plan.made_at)
        found = f"plan {plan.version} is {age // MINUTE:,} min old in event time"
        if plans.is_held(store):
            yield "warning", f"{found}, and held after a rollback", "run `adalloc plans release`"
        elif age > FRESH_FOR:
            yield "warning", found, "start `adalloc train`, or read its log"
        else:
            yield "ok", found, None


def _ledger(patient: _Patient) -> Iterator[Verdict]:
    # The decisions are read first, or a worker could publish one that the snapshot lacks.
    tail = scan(patient.broker, patient.settings.decisions_topic, _TAIL)
    decisions = list(decisions_in(value for records in tail for value in records.values))
    snapshot = read_snapshot(patient.store)
    latest = Progress(snapshot.positions).latest
    if snapshot.halted:
        found, _, remedy = snapshot.halted.rpartition(": ")
        yield "fault", f"serving is halted: {found or remedy}", remedy if found else None
    elif any(is_beyond(each, snapshot) for each in decisions):
        remedy = "check ADALLOC_NAMESPACE; if it is right, run `adalloc ledger rebuild`"
        yield "fault", "it is behind the published decisions", remedy
    elif latest is not None and latest > patient.wall_time + FAR:
        remedy = "if events were wrongly dated, mend them and run `adalloc ledger reset-clock`"
        yield "warning", f"the stream's clock is in the future, at {rfc3339(latest)}", remedy
    else:
        yield "ok", f"{snapshot.commits:,} commits, which cover the latest decisions", None


def _events(patient: _Patient) -> Iterator[Verdict]:
    settings = patient.settings
    codec = codec_for(settings)
    count, faults, bidders = 0, [], set[str]()
    for records in scan(patient.broker, settings.impressions_topic, _TAIL):
        arrivals, invalid = codec.decode(records.values, records.time)
        count += len(records)
        place = f"partition {records.partition} offset"
        faults += [f"{place} {records.offsets[at]}: {reason}" for at, reason in invalid]
        bidders.update(name for event in arrivals.events for name in event.bids or ())
    if faults:
        level: Level = "fault" if len(faults) > settings.max_invalid_share * count else "warning"
        found = f"{len(faults):,} of the latest {count:,} records are invalid, as at {faults[-1]}"
        yield level, found, "mend the producer, or set ADALLOC_INPUT_FORMAT to what it sends"
    if unknown := bidders.difference(read_catalog(patient.store).ids):
        found = f"the latest bids name {len(unknown):,} unknown campaigns, like {min(unknown)[:80]}"
        yield "warning", found, "load those campaigns, or mend the ids upstream"
    if not (faults or unknown):
        yield "ok", f"the latest {count:,} records are valid" if count else "none yet", None


def _workers(patient: _Patient) -> Iterator[Verdict]:
    extents = patient.broker.extents(patient.settings.impressions_topic)
    positions = read_snapshot(patient.store).positions
    waiting, idle = 0, []
    for partition, (first, end) in sorted(extents.items()):
        position = positions.get(partition, Position())
        unread = max(0, end - max(first, position.next_offset))
        waiting += unread
        # One offset may be a transaction's marker, which no commit ever passes.
        if unread > 1 and patient.wall_time - position.committed_at > MINUTE:
            idle.append(str(partition))
    found = f"{waiting:,} records are waiting"
    if idle:
        found += f", with no commit in the last minute on partitions {', '.join(idle)}"
        yield "warning", found, "start `adalloc serve`, or ask a worker's /readyz what it waits for"
    else:
        yield "ok", found, None


# Each check's name, the checks that it needs, and the remedy if it raises an error.
_CHECKS: list[tuple[str, tuple[str, ...], Callable[[_Patient], Iterator[Verdict]], str]] = [
    ("settings", (), _settings, "mend ADALLOC_ALLOCATOR"),
    ("redis", (), _redis, "start Redis, or mend ADALLOC_REDIS_URL, its password or certificates"),
    ("permissions", ("redis",), _permissions, "use the ACL rule in docs/configuration.md"),
    ("durability", ("redis",), _durability, "read Redis's log"),
    ("kafka", (), _kafka, "start Kafka, or mend ADALLOC_KAFKA_BOOTSTRAP and its security settings"),
    ("topics", ("kafka",), _topics, "read the broker's log"),
    ("campaigns", ("redis",), _campaigns, "upgrade adalloc, or restore Redis from a backup"),
    ("plan", ("settings", "campaigns"), _plan, "run `adalloc train --once` to replace it"),
    ("ledger", ("redis", "topics"), _ledger, "let this Kafka user read the decisions topic"),
    ("events", ("campaigns", "topics"), _events, "let this Kafka user read the impressions topic"),
    ("workers", ("redis", "topics"), _workers, "let this Kafka user describe the topics"),
]
