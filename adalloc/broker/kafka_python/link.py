"""How a client connects, and what its failures mean."""

import json
import logging
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import kafka
from kafka.errors import (
    KafkaConfigurationError,
    KafkaError,
    KafkaTimeoutError,
    TopicAuthorizationFailedError,
)
from kafka.net.sasl.oauth import AbstractTokenProvider

from adalloc.broker.base import METADATA_AGE_MS, TIMEOUT_SECONDS, BrokerError, DeniedError
from adalloc.broker.oauth import Tokens
from adalloc.broker.options import client_options, refused_option
from adalloc.errors import InputError
from adalloc.settings import Settings

TIMEOUT_MS = int(TIMEOUT_SECONDS * 1000)
_KINDS = kafka.KafkaAdminClient, kafka.KafkaConsumer, kafka.KafkaProducer
# The latest of each kind: the last attempt alone may have failed only for lack of time.
_connection_errors: dict[type, str] = {}


def _note_connection_error(record: logging.LogRecord) -> bool:
    """A wrong password or certificate is raised as a timeout, and only the log has its cause."""
    if str(record.msg).startswith("Bootstrap connection to") and isinstance(record.args, tuple):
        _connection_errors[type(record.args[1])] = str(record.args[1])
    return logging.getLogger("kafka").isEnabledFor(record.levelno)


_connections_log = logging.getLogger("kafka.net.manager")
_connections_log.setLevel(logging.WARNING)
_connections_log.addFilter(_note_connection_error)


def connect(kind: Any, settings: Settings, **options: object) -> Any:
    given = {}
    for name, text in client_options(settings).items():
        own_name = name.replace(".", "_")
        if not any(own_name in each.DEFAULT_CONFIG for each in _KINDS):
            raise refused_option(f"kafka-python has no option {name}")
        if own_name in kind.DEFAULT_CONFIG:
            given[own_name] = _typed(text)
    _connection_errors.clear()
    with failures(settings):
        try:
            return kind(**_connection(settings) | options | given)
        except KafkaTimeoutError as error:
            cause = "; ".join([str(error), *_connection_errors.values()])
            # The client drops a broker's last reply if it comes together with the hang-up.
            if "disconnected" in cause and settings.kafka_security_protocol != "PLAINTEXT":
                cause += "; a broker hangs up on invalid credentials or the wrong security protocol"
            raise BrokerError(settings, cause) from None
        except (KafkaConfigurationError, AssertionError, TypeError, ValueError) as error:
            if given:
                raise refused_option(
                    f"kafka-python cannot use {', '.join(given)}: {error}"
                ) from None
            raise


@contextmanager
def failures(settings: Settings, about: str = "") -> Iterator[None]:
    try:
        yield
    except TopicAuthorizationFailedError as error:
        raise DeniedError(settings, f"{about}{error}") from None
    except (KafkaError, OSError) as error:
        raise BrokerError(settings, f"{about}{error}") from None


class _TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, settings: Settings) -> None:
        self._tokens = Tokens(settings)
        self._tokens.current()  # the client would hide why there is none

    def token(self) -> str:
        return self._tokens.current().text

    def extensions(self) -> dict[str, str]:
        return self._tokens.extensions


def _typed(text: str) -> object:
    try:
        return json.loads(text)
    except ValueError:
        return text


def _connection(settings: Settings) -> dict[str, Any]:
    options: dict[str, Any] = {
        "bootstrap_servers": [each.strip() for each in settings.kafka_bootstrap.split(",")],
        "client_id": "adalloc",
        "bootstrap_timeout_ms": TIMEOUT_MS // 2,
        "reconnect_backoff_max_ms": 2000,
        "metadata_max_age_ms": METADATA_AGE_MS,
        "security_protocol": settings.kafka_security_protocol,
    }
    if "SSL" in settings.kafka_security_protocol:
        try:
            options["ssl_context"] = ssl.create_default_context(cafile=settings.kafka_ca_file)
            if certificate := settings.kafka_cert_file:
                options["ssl_context"].load_cert_chain(certificate, settings.kafka_key_file)
        except OSError as error:
            raise InputError(f"cannot load the Kafka certificates: {error}") from None
    if "SASL" not in settings.kafka_security_protocol:
        return options
    options["sasl_mechanism"] = settings.kafka_sasl_mechanism
    if settings.kafka_sasl_mechanism == "OAUTHBEARER":
        options["sasl_oauth_token_provider"] = _TokenProvider(settings)
    elif settings.kafka_sasl_password:
        options["sasl_plain_username"] = settings.kafka_sasl_username
        options["sasl_plain_password"] = settings.kafka_sasl_password.get_secret_value()
    return options
