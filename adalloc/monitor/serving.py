"""Whether the deployment is serving. The ledger cannot tell an outage from a lull, so each service
says in Redis how it is."""

import secrets
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import NamedTuple

from adalloc.errors import AdallocError
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.ledger.redis.services import (
    GOOD_FOR_MS,
    Beat,
    Kind,
    drop_beats,
    read_beats,
    write_beat,
)
from adalloc.monitor.health import Health
from adalloc.settings import Settings

QUIET_AFTER_SECONDS = 120

_BEAT_SECONDS = 2.0
_NAMES = {"worker": "a worker", "api": "an API process", "trainer": "the trainer"}


class Serving(NamedTuple):
    ready: Counter[str]  # processes, by kind
    troubles: list[str]  # of those that are not ready
    quiet_seconds: float | None  # since the last commit, if that is long


@contextmanager
def beating(settings: Settings, kind: Kind, health: Health) -> Iterator[None]:
    """Say how this process is, from a thread and a connection that serving never waits for."""
    name, is_over = secrets.token_hex(8), threading.Event()

    def beat() -> None:
        with closing(Store(settings, timeout=1)) as store:
            with suppress(AdallocError):
                dead = (n for n, each in read_beats(store).items() if not _is_fresh(each))
                drop_beats(store, *dead)
            while not is_over.is_set():
                with suppress(AdallocError):  # the service itself reports Redis's outages
                    write_beat(store, name, Beat(kind=kind, at=_now(), trouble=health.trouble))
                is_over.wait(_BEAT_SECONDS)
            with suppress(AdallocError):
                drop_beats(store, name)

    thread = threading.Thread(target=beat, name="heartbeat", daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join(timeout=0.5)


def read_serving(store: Store) -> Serving:
    beats = list(filter(_is_fresh, read_beats(store).values()))
    troubles = (
        f"{_NAMES[each.kind]} is not ready: {each.trouble}"
        for each in beats
        if each.trouble not in (None, "starting", "stopping")  # these are part of every deploy
    )
    last = max((each.committed_at for each in read_snapshot(store).positions.values()), default=0)
    quiet = (_now() - last) / 1000 if last else 0
    return Serving(
        ready=Counter(each.kind for each in beats if each.trouble is None),
        troubles=sorted(set(troubles)),
        quiet_seconds=quiet if quiet >= QUIET_AFTER_SECONDS else None,
    )


def _is_fresh(beat: Beat) -> bool:
    return _now() - beat.at < GOOD_FOR_MS


def _now() -> int:
    return time.time_ns() // 1_000_000
