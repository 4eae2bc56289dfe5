"""Send what commits leave in their outboxes: decisions, charges and dead letters."""

import logging
from collections.abc import Sequence
from contextlib import closing
from io import BytesIO

from adalloc.broker.base import Broker, BrokerError, Producer
from adalloc.engine.outbox import DeadLetter, Outbox
from adalloc.errors import UnavailableError
from adalloc.ledger.redis import unsent
from adalloc.ledger.redis.connection import Store
from adalloc.settings import Settings

log = logging.getLogger(__name__)


class Publisher:
    """Dead letters have a producer of their own, so that trouble with them stops no decision.

    Those that Kafka does not take wait in Redis, cut short, for `send_unsent`.
    """

    def __init__(self, broker: Broker, store: Store) -> None:
        self._broker, self._store, self._settings = broker, store, broker.settings
        self._producer = broker.producer()
        self._dead_producer: Producer | None = None
        self._dead: list[DeadLetter] = []
        self._has_unsent = False

    def send(self, outbox: Outbox, ids: list[str]) -> None:
        """Nothing is known to be delivered before `flush` returns."""
        topic = self._settings.charges_topic if outbox.charges else self._settings.decisions_topic
        lines = BytesIO(outbox.charges or outbox.decisions)  # which is quicker than `splitlines`
        self._producer.send(topic, ids, map(bytes.rstrip, lines))
        if events := outbox.events:
            self._producer.send(self._settings.api_events_topic, [None] * len(events), events)
        self._dead += outbox.dead

    def flush(self) -> None:
        """Return once no outbox that was sent is needed any more."""
        self._producer.flush()
        if self._dead and not self._delivers_dead_letters():
            self._has_unsent = True
            if not unsent.keep(self._store, [each.cut_short() for each in self._dead]):
                raise UnavailableError(
                    f"{self._settings.dead_topic} does not take dead letters, and "
                    f"{unsent.MOST:,} wait in Redis already: run `adalloc doctor`"
                )
        self._dead = []

    def close(self) -> None:
        self._producer.close()
        if self._dead_producer:
            self._dead_producer.close()

    def _delivers_dead_letters(self) -> bool:
        if self._has_unsent and unsent.count(self._store):
            return False  # trying might take as long as a timeout, for every batch
        self._has_unsent = False
        self._dead_producer = self._dead_producer or self._broker.producer()
        try:
            _deliver(self._dead_producer, self._settings, self._dead)
        except BrokerError as error:
            topic, count = self._settings.dead_topic, len(self._dead)
            log.error(
                "%s did not take %d dead letters, which wait in Redis: %s", topic, count, error
            )
            self._dead_producer.close()
            self._dead_producer = None
        return self._dead_producer is not None


def send_unsent(broker: Broker, store: Store) -> str | None:
    """Try again the dead letters that wait in Redis. Returns why they must wait on, if they do."""
    if not (waiting := unsent.read(store)):
        return None
    try:
        with closing(broker.producer()) as producer:
            _deliver(producer, broker.settings, list(waiting.values()))
    except BrokerError as error:
        topic = broker.settings.dead_topic
        return f"serving goes on, but dead letters wait in Redis until {topic} takes them: {error}"
    unsent.forget(store, list(waiting))
    return None


def _deliver(producer: Producer, settings: Settings, letters: Sequence[DeadLetter]) -> None:
    for letter in letters:
        headers = _headers(letter, letter.topic or settings.impressions_topic)
        producer.send_one(settings.dead_topic, letter.key, letter.value or b"", headers)
    producer.flush()


def _headers(letter: DeadLetter, topic: str) -> list[tuple[str, bytes]]:
    """Ours come last, since a reader takes the last of any name."""
    fields: dict[str, object] = {
        "reason": letter.reason,
        "topic": topic,
        "partition": letter.partition,
        "offset": letter.offset,
    }
    if letter.size > len(letter.value or b""):
        fields["cut_from_bytes"] = letter.size
    ours = [(name, str(value).encode(errors="replace")) for name, value in fields.items()]
    return [*letter.headers, *ours]
