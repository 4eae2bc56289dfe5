"""Kafka: two clients behind one small interface, and what every source sends to it."""

from importlib.util import find_spec

from adalloc.broker.base import Broker
from adalloc.broker.options import client_options
from adalloc.errors import InputError
from adalloc.settings import Settings


def open_broker(settings: Settings) -> Broker:
    """It connects on first use."""
    client_options(settings)
    if "SASL" in settings.kafka_security_protocol:
        _require_login(settings)
    certificates = settings.kafka_ca_file, settings.kafka_cert_file, settings.kafka_key_file
    if any(certificates) and "SSL" not in settings.kafka_security_protocol:
        raise InputError(
            "a Kafka certificate is set, so ADALLOC_KAFKA_SECURITY_PROTOCOL must be SSL or SASL_SSL"
        )
    installed = find_spec("confluent_kafka") is not None
    if settings.kafka_client == "confluent" and not installed:
        raise InputError('confluent-kafka is not installed: pip install "adalloc[fast]"')
    if settings.kafka_client != "kafka-python" and installed:
        from adalloc.broker.confluent import ConfluentBroker

        return ConfluentBroker(settings)
    from adalloc.broker.kafka_python import KafkaPythonBroker

    return KafkaPythonBroker(settings)


def _require_login(settings: Settings) -> None:
    if settings.kafka_sasl_mechanism == "OAUTHBEARER":
        if bool(settings.kafka_oauth_token_url) == bool(settings.kafka_oauth_token_file):
            raise InputError(
                "OAUTHBEARER needs either ADALLOC_KAFKA_OAUTH_TOKEN_URL or "
                "ADALLOC_KAFKA_OAUTH_TOKEN_FILE"
            )
        if settings.kafka_oauth_token_file:
            return
    if not (settings.kafka_sasl_username and settings.kafka_sasl_password):
        raise InputError("SASL needs ADALLOC_KAFKA_SASL_USERNAME and ADALLOC_KAFKA_SASL_PASSWORD")
