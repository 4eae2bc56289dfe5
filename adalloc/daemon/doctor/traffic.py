"""Whether events are valid, are being decided, and are being served."""

from collections.abc import Iterator

from adalloc.broker.scan import scan
from adalloc.daemon.doctor.base import Check, Clients, Level, Verdict
from adalloc.formats.codecs import codec_for
from adalloc.ledger.redis import unsent
from adalloc.ledger.redis.campaigns import read_catalog
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.model.periods import MINUTE
from adalloc.model.progress import Position
from adalloc.monitor.attributes import AttributeSurvey
from adalloc.monitor.unserved import findings

TAIL = 100  # records read from the end of each partition


def _events(clients: Clients) -> Iterator[Verdict]:
    settings = clients.settings
    codec = codec_for(settings)
    catalog = read_catalog(clients.store)
    survey = AttributeSurvey(catalog.campaigns)
    count, faults, bidders = 0, [], set[str]()
    for records in scan(clients.broker, settings.impressions_topic, TAIL, skip_leaderless=True):
        arrivals, invalid = codec.decode(records.values, records.time, records.headers)
        survey.add(arrivals.events)
        count += len(records)
        place = f"partition {records.partition} offset"
        faults += [f"{place} {records.offsets[at]}: {reason}" for at, reason in invalid]
        bidders.update(name for event in arrivals.events for name in event.bids or ())
    if faults:
        level: Level = "fault" if len(faults) > settings.max_invalid_share * count else "warning"
        found = f"{len(faults):,} of the latest {count:,} records are invalid, as at {faults[-1]}"
        yield level, found, "mend the producer, or set ADALLOC_INPUT_FORMAT to what it sends"
    if unknown := bidders.difference(catalog.ids):
        found = f"the latest bids name {len(unknown):,} unknown campaigns, like {min(unknown)[:80]}"
        yield "warning", found, "load those campaigns, or mend the ids upstream"
    for found in (unmatched := survey.findings()):
        yield "warning", f"among the latest, {found}", "make the targeting and the events agree"
    if warning := codec.warning():
        yield "warning", warning, "compare ADALLOC_SCHEMA_FIELDS with the producer's schema"
    if not (faults or unknown or unmatched or warning):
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


def _serving(clients: Clients) -> Iterator[Verdict]:
    found = findings(read_snapshot(clients.store).recent_outcomes)
    for each in found:
        yield "fault" if each.is_severe else "warning", each.found, each.remedy
    if waiting := unsent.count(clients.store):
        remedy = "read a worker's log for the topic and Kafka's reason"
        yield "fault", f"{waiting:,} dead letters that Kafka refused wait in Redis", remedy
    if not (found or waiting):
        yield "ok", "no fault leaves much of the latest traffic unserved", None


CHECKS = [
    Check(
        "events",
        ("campaigns", "topics", "registry"),
        _events,
        "let this Kafka user read the impressions topic",
    ),
    Check("workers", ("redis", "topics"), _workers, "let this Kafka user describe the topics"),
    Check("serving", ("redis",), _serving, "upgrade adalloc, or restore Redis from a backup"),
]
