"""Clicks whose visitors were led on before Redis had the charge. They wait in this process."""

import logging
from collections.abc import Iterable
from itertools import islice

from adalloc.api.jobs import Report
from adalloc.monitor import metrics
from adalloc.monitor.metrics import Meters

log = logging.getLogger(__name__)

_MOST_KEPT = 50_000


class UnbilledClicks:
    """One whose first attempt did reach Redis does no harm here, since a click counts once."""

    def __init__(self, meters: Meters) -> None:
        self._by_token: dict[str, Report] = {}  # so that one token cannot take all the room
        self._lost = meters[metrics.API_CLICKS_LOST]
        meters[metrics.API_CLICKS_WAITING].set_function(self.__len__)

    def __len__(self) -> int:
        return len(self._by_token)

    def add(self, token: str, click: Report) -> None:
        if token in self._by_token:
            return
        if len(self) >= _MOST_KEPT:
            self._lost.inc()
            return
        self._by_token[token] = click
        if len(self) == 1:
            log.warning("clicks lead on, and wait in this process until they can be billed")
        elif len(self) == _MOST_KEPT:
            log.error("%d clicks wait for Redis: further ones lead on unbilled", _MOST_KEPT)

    def oldest(self, count: int) -> dict[str, Report]:
        """By token. They stay here until they are removed."""
        return dict(islice(self._by_token.items(), count))

    def remove(self, tokens: Iterable[str]) -> None:
        for token in tokens:
            del self._by_token[token]
