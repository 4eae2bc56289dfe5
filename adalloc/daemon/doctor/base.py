"""What a check is, and what it may use."""

import time
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Literal, NamedTuple

from adalloc.broker import open_broker
from adalloc.broker.base import Broker
from adalloc.errors import AdallocError
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.holds import bills_on_notices
from adalloc.settings import Settings

Level = Literal["ok", "warning", "fault", "skipped"]
Verdict = tuple[Level, str, str | None]  # with what was found, and the remedy


class Clients:
    """They are made on first use, so that a wrong setting is one check's fault."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.wall_time = time.time_ns() // 1_000_000

    @cached_property
    def store(self) -> Store:
        return Store(self.settings, timeout=5)

    @cached_property
    def broker(self) -> Broker:
        return open_broker(self.settings)

    @cached_property
    def bills_on_notices(self) -> bool:
        try:
            return bills_on_notices(self.store)
        except AdallocError:  # which the checks of Redis and the campaigns report
            return False

    @property
    def topics(self) -> tuple[str, ...]:
        return self.settings.all_topics if self.bills_on_notices else self.settings.topics

    def close(self) -> None:
        for name in vars(self).keys() & {"store", "broker"}:
            getattr(self, name).close()


class Check(NamedTuple):
    name: str
    needs: tuple[str, ...]  # it is skipped if one of these has a fault
    run: Callable[[Clients], Iterator[Verdict]]
    remedy: str  # if it raises an error
