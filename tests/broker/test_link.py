import logging

import pytest
from confluent_kafka import KafkaError, KafkaException
from kafka import errors

from adalloc.broker.base import BrokerError
from adalloc.broker.confluent.link import Link
from adalloc.broker.kafka_python.link import connect
from adalloc.settings import Settings


def complaint_after(*attempts):
    def client(**_):
        for error in attempts:
            logging.getLogger("kafka.net.manager").warning(
                "Bootstrap connection to %s failed: %s", "node", error
            )
        raise errors.KafkaTimeoutError("Unable to bootstrap")

    with pytest.raises(BrokerError) as raised:
        connect(client, Settings(kafka_security_protocol="SSL"))
    return str(raised.value)


@pytest.mark.parametrize(
    ("cause", "words"),
    [
        (errors.SaslAuthenticationFailedError("wrong password"), "wrong password"),
        (errors.KafkaConnectionError("socket disconnected"), "invalid credentials"),
    ],
)
def test_a_last_attempt_that_runs_out_of_time_does_not_hide_the_cause(cause, words):
    timeout = errors.RequestTimedOutError("Request timed out after 60 ms")
    assert complaint_after(cause, cause, timeout).count(words) == 1


def test_a_fatal_error_that_breaks_a_callback_is_still_the_brokers():
    link = Link(Settings())
    fatal = KafkaException(KafkaError(KafkaError.CLUSTER_AUTHORIZATION_FAILED))
    with pytest.raises(BrokerError, match="Cluster authorization failed"), link.failures():
        raise SystemError("returned a result with an exception set") from fatal
    with pytest.raises(SystemError), link.failures():
        raise SystemError("of another cause")
