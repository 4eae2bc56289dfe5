"""Whether the campaigns, plan and ledger are in order."""

from collections.abc import Iterator

from adalloc.allocators import make_allocator
from adalloc.allocators.adaptive import FRESH_FOR
from adalloc.broker.scan import scan
from adalloc.broker.trust import decisions_in, latest_charges
from adalloc.daemon.doctor.base import Check, Clients, Verdict
from adalloc.daemon.doctor.traffic import TAIL
from adalloc.engine.clock import FAR
from adalloc.ledger.redis import plans
from adalloc.ledger.redis.campaigns import read_catalog
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.model.periods import MINUTE, rfc3339
from adalloc.model.progress import Progress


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
    tail = scan(clients.broker, clients.settings.decisions_topic, TAIL)
    decisions = list(decisions_in(value for records in tail for value in records.values))
    charges = list(latest_charges(clients.broker, TAIL)) if clients.bills_on_notices else []
    snapshot = read_snapshot(clients.store)
    latest = Progress(snapshot.positions).latest
    if snapshot.halted:
        found, _, remedy = snapshot.halted.rpartition(": ")
        yield "fault", f"serving is halted: {found or remedy}", remedy if found else None
    elif any(map(snapshot.lacks, decisions)) or any(map(snapshot.lacks, charges)):
        remedy = "check ADALLOC_NAMESPACE; if it is right, run `adalloc ledger rebuild`"
        yield "fault", "it is behind the published decisions or charges", remedy
    elif latest is not None and latest > clients.wall_time + FAR:
        remedy = "if events were wrongly dated, mend them and run `adalloc ledger reset-clock`"
        yield "warning", f"the stream's clock is in the future, at {rfc3339(latest)}", remedy
    else:
        yield "ok", f"{snapshot.commits:,} commits, which cover the latest decisions", None


CHECKS = [
    Check("campaigns", ("redis",), _campaigns, "upgrade adalloc, or restore Redis from a backup"),
    Check("plan", ("settings", "campaigns"), _plan, "run `adalloc train --once` to replace it"),
    Check("ledger", ("redis", "topics"), _ledger, "let this Kafka user read the decisions topic"),
]
