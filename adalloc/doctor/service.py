"""Whether the campaigns, plan, ledger, events and workers are in order."""

from collections.abc import Iterator

from adalloc.allocators import make_allocator
from adalloc.allocators.adaptive import FRESH_FOR
from adalloc.broker.scan import scan
from adalloc.codecs import codec_for
from adalloc.daemon.trust import decisions_in
from adalloc.doctor.base import Check, Clients, Level, Verdict
from adalloc.engine.clock import FAR
from adalloc.model.periods import MINUTE, rfc3339
from adalloc.model.progress import Position, Progress
from adalloc.store import plans
from adalloc.store.campaigns import read_catalog
from adalloc.store.ledger import read_snapshot

_TAIL = 100  # records read from the end of each partition


def _campaigns(clients: Clients) -> Iterator[Verdict]:
    catalog = read_catalog(clients.store)
    if not catalog.version:
        found = f"namespace {clients.settings.namespace} has no campaigns"
        yield "fault", found, "run `adalloc campaigns load FILE`"
        return
    now = Progress(read_snapshot(clients.store).positions).latest or clients.wall_time
    start, end = catalog.flight.T
    live = int((~catalog.paused & (start <= now) & (now < end)).sum())
    found = f"{live:,} of {len(catalog.ids):,} are active and in flight at {rfc3339(now)}"
    if live:
        yield "ok", found, None
    else:
        yield "warning", found, "look at their status, start and end in `adalloc campaigns export`"


def _plan(clients: Clients) -> Iterator[Verdict]:
    store, allocator = clients.store, make_allocator(clients.settings.allocator)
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


def _ledger(clients: Clients) -> Iterator[Verdict]:
    # The decisions are read first, or a worker could publish one that the snapshot lacks.
    tail = scan(clients.broker, clients.settings.decisions_topic, _TAIL)
    decisions = list(decisions_in(value for records in tail for value in records.values))
    snapshot = read_snapshot(clients.store)
    latest = Progress(snapshot.positions).latest
    if snapshot.halted:
        found, _, remedy = snapshot.halted.rpartition(": ")
        yield "fault", f"serving is halted: {found or remedy}", remedy if found else None
    elif any(snapshot.lacks(each) for each in decisions):
        remedy = "check ADALLOC_NAMESPACE; if it is right, run `adalloc ledger rebuild`"
        yield "fault", "it is behind the published decisions", remedy
    elif latest is not None and latest > clients.wall_time + FAR:
        remedy = "if events were wrongly dated, mend them and run `adalloc ledger reset-clock`"
        yield "warning", f"the stream's clock is in the future, at {rfc3339(latest)}", remedy
    else:
        yield "ok", f"{snapshot.commits:,} commits, which cover the latest decisions", None


def _events(clients: Clients) -> Iterator[Verdict]:
    settings = clients.settings
    codec = codec_for(settings)
    count, faults, bidders = 0, [], set[str]()
    for records in scan(clients.broker, settings.impressions_topic, _TAIL, skip_leaderless=True):
        arrivals, invalid = codec.decode(records.values, records.time)
        count += len(records)
        place = f"partition {records.partition} offset"
        faults += [f"{place} {records.offsets[at]}: {reason}" for at, reason in invalid]
        bidders.update(name for event in arrivals.events for name in event.bids or ())
    if faults:
        level: Level = "fault" if len(faults) > settings.max_invalid_share * count else "warning"
        found = f"{len(faults):,} of the latest {count:,} records are invalid, as at {faults[-1]}"
        yield level, found, "mend the producer, or set ADALLOC_INPUT_FORMAT to what it sends"
    if unknown := bidders.difference(read_catalog(clients.store).ids):
        found = f"the latest bids name {len(unknown):,} unknown campaigns, like {min(unknown)[:80]}"
        yield "warning", found, "load those campaigns, or mend the ids upstream"
    if not (faults or unknown):
        yield "ok", f"the latest {count:,} records are valid" if count else "none yet", None


def _workers(clients: Clients) -> Iterator[Verdict]:
    known = clients.broker.known_extents(clients.settings.impressions_topic)
    positions = read_snapshot(clients.store).positions
    waiting, idle, held = 0, [], []
    for partition, (first, end, high_watermark) in ((at, e) for at, e in known.items() if e):
        position = positions.get(partition, Position())
        start = max(first, position.next_offset)
        waiting += max(0, high_watermark - start)
        if clients.wall_time - position.committed_at <= MINUTE:
            continue
        # One offset may be a transaction's marker, which no commit ever passes.
        if end - start > 1:
            idle.append(str(partition))
        elif high_watermark > end:
            held.append(str(partition))
    found = f"{waiting:,} records are waiting"
    if idle:
        found += f", with no commit in the last minute on partitions {', '.join(idle)}"
        yield "warning", found, "start `adalloc serve`, or ask a worker's /readyz what it waits for"
    elif held:
        found += f", behind an open transaction on partitions {', '.join(held)}"
        yield "warning", found, "end the producer's transaction, or see kafka-transactions.sh"
    else:
        yield "ok", found, None


CHECKS = [
    Check("campaigns", ("redis",), _campaigns, "upgrade adalloc, or restore Redis from a backup"),
    Check("plan", ("settings", "campaigns"), _plan, "run `adalloc train --once` to replace it"),
    Check("ledger", ("redis", "topics"), _ledger, "let this Kafka user read the decisions topic"),
    Check(
        "events", ("campaigns", "topics"), _events, "let this Kafka user read the impressions topic"
    ),
    Check("workers", ("redis", "topics"), _workers, "let this Kafka user describe the topics"),
]
