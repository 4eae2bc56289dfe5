"""Give each bid request's events ids of their own.

Some servers send a stored request's id for every page view. Chance, the sample and a replay's
repeats all go by an event's id, so each view needs another.
"""

from collections import OrderedDict

from msgspec.structs import replace

from adalloc.model.event import MAX_ID_LENGTH, Event

_IDS_REMEMBERED = 10_000
_KEY_DIGITS = 16


class BidIds:
    """The first request that brings an id to this process keeps it. Money never rests on that."""

    def __init__(self) -> None:
        self._first_key: OrderedDict[str, str] = OrderedDict()  # by id; the latest used is last

    def own(self, events: list[Event], key: str) -> list[Event]:
        """The events of the request with this key, renamed if a different one had their ids."""
        is_reused = False
        for event in events:
            is_reused |= self._first_key.setdefault(event.id, key) != key
            self._first_key.move_to_end(event.id)
        while len(self._first_key) > _IDS_REMEMBERED:
            self._first_key.popitem(last=False)
        return [_renamed(each, f"#{key[:_KEY_DIGITS]}") for each in events] if is_reused else events


def _renamed(event: Event, suffix: str) -> Event:
    terms = event.terms and replace(event.terms, request=event.terms.request + suffix)
    return replace(event, id=(event.id + suffix)[-MAX_ID_LENGTH:], terms=terms)
