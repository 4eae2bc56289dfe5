"""The notices and purchases of a replay, made from its events' outcomes and delivered when due."""

import heapq
from collections.abc import Iterable
from itertools import count

from adalloc.engine.billing.holds import Hold
from adalloc.engine.billing.notices import Claim
from adalloc.engine.billing.settlement import Checkout
from adalloc.model.event import Event, EventOutcome, is_placeholder_user
from adalloc.model.notice import Item, NoticeType, Purchase, Shown, bought_in, notice_in

_SHOWN_AT_ONCE = EventOutcome()


def notice_for(outcome: EventOutcome | None, shown: Shown, lifetime: int) -> NoticeType | None:
    """The notice that would count, had this ad won."""
    outcome = outcome or _SHOWN_AT_ONCE
    return None if _milliseconds(outcome.after) > lifetime else notice_in(outcome, shown)


def _milliseconds(seconds: float) -> int:
    return round(seconds * 1000)


class Notices:
    """Only the winner's outcome leaves here, and not before its time."""

    def __init__(self, lifetime: int) -> None:
        self._lifetime = lifetime
        self._waiting: list[tuple[int, int, Claim | Checkout]] = []
        self._order = count()

    def add(self, holds: Iterable[Hold], events: Iterable[Event]) -> None:
        for hold, event in zip(holds, events, strict=True):
            slot = (event.terms and event.terms.slot) or 0
            shown, outcome = (
                Shown(hold.campaign, hold.ad, hold.product, slot),
                event.outcome or _SHOWN_AT_ONCE,
            )
            if not (kind := notice_for(outcome, shown, self._lifetime)):
                continue
            due, buyer = hold.time + _milliseconds(outcome.after), None
            if kind == "click" and (amount := bought_in(outcome, hold.product)):
                # The outcome ties the purchase to the click, even where the log names no user.
                is_named = event.user and not is_placeholder_user(event.user)
                buyer = None if event.consent is False else event.user if is_named else event.id
                time = due + _milliseconds(outcome.bought_after)
                purchase = Purchase(id=hold.decision, items=[Item(str(hold.product), amount)])
                if buyer:
                    self._push(time, Checkout.of(purchase, buyer, time))
            self._push(due, Claim(kind, hold, price_micros=hold.price_micros, time=due, user=buyer))

    def due(self, time: int) -> tuple[list[Claim], list[Checkout]]:
        found = []
        while self._waiting and self._waiting[0][0] <= time:
            found.append(heapq.heappop(self._waiting)[2])
        claims = [each for each in found if isinstance(each, Claim)]
        return claims, [each for each in found if isinstance(each, Checkout)]

    def _push(self, time: int, due: Claim | Checkout) -> None:
        heapq.heappush(self._waiting, (time, next(self._order), due))
