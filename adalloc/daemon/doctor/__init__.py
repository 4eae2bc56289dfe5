"""Look a deployment over and say how to mend what is wrong. Nothing here writes."""

from collections.abc import Iterator

from msgspec import Struct

from adalloc.allocators import make_allocator
from adalloc.daemon.doctor import kafka, redis, registry, service, traffic
from adalloc.daemon.doctor.base import Check, Clients, Level, Verdict
from adalloc.errors import AdallocError
from adalloc.settings import Settings


class Finding(Struct):
    check: str
    level: Level
    found: str
    remedy: str | None = None


def examine(settings: Settings) -> list[Finding]:
    """At least one finding for each check. A check is skipped if one that it needs has a fault."""
    clients, findings, broken = Clients(settings), [], set[str]()
    try:
        for name, needs, check, on_error in _CHECKS:
            verdicts: list[Verdict]
            if waiting := [each for each in needs if each in broken]:
                verdicts = [("skipped", f"it needs {' and '.join(waiting)}", None)]
            else:
                try:
                    verdicts = list(check(clients))
                except AdallocError as error:
                    verdicts = [("fault", str(error), on_error)]
            findings += [Finding(name, *each) for each in verdicts]
            if any(level in ("fault", "skipped") for level, _, _ in verdicts):
                broken.add(name)
    finally:
        clients.close()
    return findings


def _settings(clients: Clients) -> Iterator[Verdict]:
    settings = clients.settings
    make_allocator(settings.allocator)
    if len(set(clients.topics)) < len(clients.topics):
        remedy = "give each topic a name of its own"
        yield "fault", f"two topics have one name: {', '.join(clients.topics)}", remedy
    else:
        yield "ok", f"namespace {settings.namespace}, allocator {settings.allocator}", None


_CHECKS = [
    Check("settings", (), _settings, "mend ADALLOC_ALLOCATOR"),
    *redis.CHECKS,
    *kafka.CHECKS,
    *registry.CHECKS,
    *service.CHECKS,
    *traffic.CHECKS,
]
