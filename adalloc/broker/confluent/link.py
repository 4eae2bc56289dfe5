"""How a client connects, and what its failures mean."""

import logging
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from confluent_kafka import KafkaError, KafkaException

from adalloc.broker.base import METADATA_AGE_MS, BrokerError, DeniedError
from adalloc.broker.oauth import Tokens
from adalloc.broker.options import client_options, refused_option
from adalloc.settings import Settings


class Link:
    """It keeps a client's last background error, which says more than a timeout does."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._trouble: deque[Any] = deque(maxlen=1)

    def connect(self, kind: Callable[[Any], Any], options: Mapping[str, object]) -> Any:
        trouble = self._trouble  # a callback that held `self` would keep the client alive

        def note(error: Any) -> None:
            if error.code() != KafkaError._ALL_BROKERS_DOWN:
                trouble.append(error)

        own = {**_connection(self._settings), **options, "error_cb": note}
        with self.failures():
            try:
                return kind(own | client_options(self._settings))
            except KafkaException as error:
                if error.args[0].code() == KafkaError._INVALID_ARG and self._settings.kafka_options:
                    raise refused_option(error.args[0].str()) from None
                raise

    @contextmanager
    def failures(self, client: Any = None, about: str = "") -> Iterator[None]:
        try:
            yield
        except (KafkaException, SystemError) as raised:
            # The client calls its delivery callback with a fatal error already raised.
            error = raised.__cause__ if isinstance(raised, SystemError) else raised
            if not isinstance(error, KafkaException):
                raise
            if client is not None:
                client.poll(0)
            causes = dict.fromkeys(each.str() for each in (error.args[0], *self._trouble))
            self._trouble.clear()
            is_denied = error.args[0].code() == KafkaError.TOPIC_AUTHORIZATION_FAILED
            kind = DeniedError if is_denied else BrokerError
            raise kind(self._settings, about + "; ".join(causes)) from None


def look_up(client: Any, topic: str) -> None:
    """Left to itself, a new client takes up to a second to ask where a topic is."""
    with suppress(KafkaException):  # the first real request will say what is wrong
        client.list_topics(topic, timeout=1)


def _connection(settings: Settings) -> dict[str, object]:
    options: dict[str, object] = {
        "bootstrap.servers": settings.kafka_bootstrap,
        "client.id": "adalloc",
        "security.protocol": settings.kafka_security_protocol,
        "reconnect.backoff.max.ms": 2000,
        "topic.metadata.refresh.interval.ms": METADATA_AGE_MS,
        "allow.auto.create.topics": False,
        "socket.nagle.disable": True,
        "logger": logging.getLogger("kafka"),
    }
    files = {
        "ssl.ca.location": settings.kafka_ca_file,
        "ssl.certificate.location": settings.kafka_cert_file,
        "ssl.key.location": settings.kafka_key_file,
    }
    options |= {name: str(path) for name, path in files.items() if path}
    if "SASL" not in settings.kafka_security_protocol:
        return options
    options["sasl.mechanism"] = settings.kafka_sasl_mechanism
    if settings.kafka_sasl_mechanism == "OAUTHBEARER":
        tokens = Tokens(settings)
        tokens.current()  # the client would hide why there is none
        options["oauth_cb"] = lambda _: (*tokens.current(), "", tokens.extensions)
    elif settings.kafka_sasl_password:
        options["sasl.username"] = settings.kafka_sasl_username
        options["sasl.password"] = settings.kafka_sasl_password.get_secret_value()
    return options
