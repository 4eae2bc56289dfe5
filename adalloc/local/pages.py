"""Stand in for a site's pages: read decisions, and send the notices and purchases of outcomes."""

from collections.abc import Iterable
from contextlib import closing

import msgspec

from adalloc.broker.base import Broker
from adalloc.formats.codecs.limits import in_slots
from adalloc.model.arrivals import Arrivals
from adalloc.model.decision import Decision
from adalloc.model.event import Event
from adalloc.model.notice import Item, Notice, Purchase, Shown, bought_in
from adalloc.model.periods import FOREVER
from adalloc.replay.notices import notice_for

_RECORDS_A_READ = 20_000
_decode = msgspec.json.Decoder(Decision).decode


class Pages:
    def __init__(self, broker: Broker, log: Iterable[Arrivals] = ()) -> None:
        self._broker, settings = broker, broker.settings
        self._visits = {
            event.id: (event.user, event.outcome) for each in log for event in each.events
        }
        broker.ensure_topics([settings.decisions_topic, settings.notices_topic])
        self._reader, self._producer = broker.reader(settings.decisions_topic), broker.producer()
        self._reader.start(dict.fromkeys(broker.extents(settings.decisions_topic)))
        self.partitions = list(broker.extents(settings.notices_topic))
        self.notices = 0  # sent so far

    @property
    def has_seen_all(self) -> bool:
        return not self._visits

    def expect(self, request: Event) -> None:
        """Register a request that was not in the log. Call this before it is sent."""
        self._visits |= {each.id: (each.user, each.outcome) for each in in_slots(request)}

    def show_ads(self) -> None:
        """Send the notices and purchases for the decisions that have come since the last call."""
        notices = []
        for records in self._reader.poll(_RECORDS_A_READ, 0):
            for decision in (_decode(value or b"") for value in records.values):
                if decision.id not in self._visits:  # published again
                    continue
                shown = Shown(
                    decision.campaign or "", decision.ad, decision.product, decision.item + 1
                )
                user, outcome = self._visits.pop(decision.id)
                kind = notice_for(outcome, shown, FOREVER)
                if kind and decision.token:
                    notices.append(msgspec.json.encode(Notice(kind, decision.token)))
                if kind == "click" and outcome and (price := bought_in(outcome, decision.product)):
                    items = [Item(str(decision.product), price)]
                    notices.append(msgspec.json.encode(Purchase(decision.id, items, user=user)))
        self._producer.send(self._broker.settings.notices_topic, [None] * len(notices), notices)
        self._producer.flush()
        self.notices += len(notices)

    def close(self) -> None:
        with closing(self._producer):
            self._reader.close()
