import pytest
from confluent_kafka import KafkaError, KafkaException

from adalloc.broker.base import BrokerError
from adalloc.broker.confluent.link import Link
from adalloc.settings import Settings


def test_a_fatal_error_that_breaks_a_callback_is_still_the_brokers():
    link = Link(Settings())
    fatal = KafkaException(KafkaError(KafkaError.CLUSTER_AUTHORIZATION_FAILED))
    with pytest.raises(BrokerError, match="Cluster authorization failed"), link.failures():
        raise SystemError("returned a result with an exception set") from fatal
    with pytest.raises(SystemError), link.failures():
        raise SystemError("of another cause")
