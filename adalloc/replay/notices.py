"""The notices of a replay, made from its events' outcomes and delivered when they are due."""

import heapq
from collections.abc import Iterable
from itertools import count

from adalloc.billing.holds import Hold
from adalloc.billing.notices import Claim
from adalloc.model.clicks import is_clicked
from adalloc.model.event import EventOutcome
from adalloc.model.notice import NoticeType

_SHOWN_AT_ONCE = EventOutcome()


def notice_for(outcome: EventOutcome | None, campaign: str, lifetime: int) -> NoticeType | None:
    """The notice that would count, had this campaign won."""
    outcome = outcome or _SHOWN_AT_ONCE
    if _delay(outcome) > lifetime:
        return None
    return "click" if is_clicked(outcome, campaign) else "impression" if outcome.shown else None


def _delay(outcome: EventOutcome) -> int:
    return round(outcome.after * 1000)


class Notices:
    """Only the winner's outcome leaves here, and not before its time."""

    def __init__(self, lifetime: int) -> None:
        self._lifetime = lifetime
        self._waiting: list[tuple[int, int, Claim]] = []
        self._order = count()

    def add(self, holds: Iterable[Hold], outcomes: Iterable[EventOutcome | None]) -> None:
        for hold, outcome in zip(holds, outcomes, strict=True):
            if kind := notice_for(outcome, hold.campaign, self._lifetime):
                due = hold.time + _delay(outcome or _SHOWN_AT_ONCE)
                heapq.heappush(
                    self._waiting, (due, next(self._order), Claim(kind, hold, hold.price))
                )

    def due(self, time: int) -> list[Claim]:
        claims = []
        while self._waiting and self._waiting[0][0] <= time:
            claims.append(heapq.heappop(self._waiting)[2])
        return claims
