"""The notices of a replay, made from its events' outcomes and delivered when they are due."""

import heapq
from collections.abc import Iterable
from itertools import count

from adalloc.billing.holds import Hold
from adalloc.billing.notices import Claim
from adalloc.model.event import EventOutcome

_SHOWN_AT_ONCE = EventOutcome()


class Notices:
    """Only the winner's outcome leaves here, and not before its time."""

    def __init__(self, lifetime: int) -> None:
        self._lifetime = lifetime
        self._waiting: list[tuple[int, int, Claim]] = []
        self._order = count()

    def add(self, holds: Iterable[Hold], outcomes: Iterable[EventOutcome | None]) -> None:
        for hold, given in zip(holds, outcomes, strict=True):
            outcome = _SHOWN_AT_ONCE if given is None else given
            delay, is_clicked = round(outcome.after * 1000), hold.campaign in outcome.clicked
            if (outcome.shown or is_clicked) and delay <= self._lifetime:
                claim = Claim("click" if is_clicked else "impression", hold, hold.price)
                heapq.heappush(self._waiting, (hold.time + delay, next(self._order), claim))

    def due(self, time: int) -> list[Claim]:
        claims = []
        while self._waiting and self._waiting[0][0] <= time:
            claims.append(heapq.heappop(self._waiting)[2])
        return claims
