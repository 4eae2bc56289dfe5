"""The current plan, the few before it, and each day's pinned bound prices."""

from dataclasses import replace
from typing import Literal

import msgspec

from adalloc.engine.commit import DAYS_KEPT
from adalloc.ledger.redis.connection import Store
from adalloc.model.bound import BoundPrices
from adalloc.model.periods import DAY
from adalloc.model.plan import Plan

PLANS_KEPT = 12
ANNOUNCED_FOR = 30  # seconds


class Summary(msgspec.Struct):
    version: int
    made_at: int
    allocator: str
    sampled: int
    gap: float
    drift: float
    fallback: float
    restored_from: int | None = None


def read_plan(store: Store, version: int) -> Plan | None:
    """None if there is no such plan, or it is no longer kept."""
    with store.redis() as client:
        stored = client.get(store.key(f"plan:{version}"))
    return Plan.from_bytes(stored) if stored else None


def list_plans(store: Store) -> list[Summary]:
    """Newest first, so the current one leads."""
    with store.redis() as client:
        stored = client.hvals(store.key("plans"))
    summaries = [msgspec.json.decode(each, type=Summary) for each in stored]
    return sorted(summaries, key=lambda summary: -summary.version)


def publish(store: Store, plan: Plan, seen: int, restored_from: int | None = None) -> Plan | None:
    """Make a plan the successor of version `seen`. None means that another got there first."""
    plan = replace(plan, version=seen + 1)
    figures = plan.sampled, plan.gap, plan.drift, plan.fallback
    summary = Summary(plan.version, plan.made_at, plan.allocator, *figures, restored_from)
    won = store.run("publish_plan", seen, plan.to_bytes(), msgspec.json.encode(summary), PLANS_KEPT)
    return plan if won else None


def hold(store: Store, seconds: int) -> None:
    """Ask trainers to publish nothing for a while; 0 lets them go on."""
    with store.redis() as client:
        if seconds:
            client.set(store.key("plans-held"), 1, ex=seconds)
        else:
            client.delete(store.key("plans-held"))


def is_held(store: Store) -> bool:
    with store.redis() as client:
        return bool(client.exists(store.key("plans-held")))


def announce(store: Store, trained_to: int | None) -> None:
    """Tell workers how far a running trainer has got; None as it stops. It lapses by itself."""
    with store.redis() as client:
        if trained_to is None:
            client.delete(store.key("trained-to"))
        else:
            client.set(store.key("trained-to"), trained_to, ex=ANNOUNCED_FOR)


def read_bound(store: Store, day: int | Literal["latest"]) -> BoundPrices | None:
    with store.redis() as client:
        stored = client.get(store.key(f"bound:{day}"))
    return msgspec.json.decode(stored, type=BoundPrices) if stored else None


def pin_bound(store: Store, prices: BoundPrices) -> None:
    """The first prices for a day stand: only `revise_bound` may change them."""
    key = store.key(f"bound:{prices.day}")
    store.transaction(
        ("SET", key, msgspec.json.encode(prices), "NX", "PX", DAYS_KEPT * DAY),
        ("SET", store.key("bound:latest"), msgspec.json.encode(prices)),
        ("HINCRBY", store.key("state"), "pins", 1),
    )


def revise_bound(store: Store, seen: BoundPrices, prices: BoundPrices) -> None:
    """Nothing changes unless `seen` still stands: a revision must account for all before it."""
    encoded = msgspec.json.encode(msgspec.structs.replace(prices, revision=seen.revision + 1))
    store.run("revise_bound", prices.day, seen.revision, encoded, DAYS_KEPT * DAY)
