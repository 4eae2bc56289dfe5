"""The campaigns' status, kept between pages, and handed out as each user may see it."""

import time

from msgspec.structs import replace

from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.model.roles import User
from adalloc.monitor.chart import Chart
from adalloc.monitor.reader import StatusReader
from adalloc.monitor.status import CampaignStatus, Status, worst_first

_BUSY_SHARE = 0.02  # of the time, that reading it again may take
_OLDEST_SECONDS = 15


class StatusBoard:
    """An edit or a plan shows at once. With many campaigns, their spend may be seconds old."""

    def __init__(self, store: Store) -> None:
        self._store, self._reader = store, StatusReader(store)
        self._status: Status | None = None
        self._ranked: dict[str, CampaignStatus] = {}
        self._version: object = None
        self._good_until = 0.0

    def refresh(self) -> Status:
        """Return the whole deployment's status. Show it only to users who may see everything."""
        snapshot = read_snapshot(self._store)
        version = snapshot.campaigns_version, snapshot.plan_version, snapshot.halted
        if not self._status or version != self._version or time.monotonic() >= self._good_until:
            started = time.thread_time()
            self._status, self._version = self._reader.read(), version
            self._ranked = {each.id: each for each in worst_first(self._status.campaigns)}
            rest = (time.thread_time() - started) / _BUSY_SHARE
            self._good_until = time.monotonic() + min(rest, _OLDEST_SECONDS)
        return self._status

    def campaigns(self, user: User) -> list[CampaignStatus]:
        """Return the campaigns that this user may see, those in most trouble first."""
        self.refresh()
        if user.sees_all:
            return list(self._ranked.values())
        return [_unnamed_rivals(c) for c in self._ranked.values() if user.sees(c.advertiser)]

    def campaign(self, user: User, name: str) -> tuple[CampaignStatus, Chart] | None:
        self.refresh()
        found = self._ranked.get(name)
        if not (found and user.sees(found.advertiser) and (chart := self._reader.chart(name))):
            return None
        return (found if user.sees_all else _unnamed_rivals(found)), chart


def _unnamed_rivals(status: CampaignStatus) -> CampaignStatus:
    """Remove the names of rivals, which follow a colon in the text of a cause."""

    def cause(why: str, rivals: tuple[str, ...]) -> str:
        return why.partition(":")[0] if rivals else why

    return replace(
        status,
        why=cause(status.why, status.rivals),
        flight_why=cause(status.flight_why, status.flight_rivals),
        rivals=(),
        flight_rivals=(),
    )
