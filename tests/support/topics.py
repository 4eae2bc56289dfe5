"""What operators and other producers do to topics."""

from contextlib import closing

import confluent_kafka
import kafka

from tests.support.site import eventually

CLIENTS = ["confluent", "kafka-python"]


def admin_of(settings):
    return closing(kafka.KafkaAdminClient(bootstrap_servers=settings.kafka_bootstrap.split(",")))


def filled(broker, values, partitions=1, keys=None, config=None):
    """The impressions topic, made with these records in it."""
    topic = broker.settings.impressions_topic
    broker.create_topic(topic, partitions, config=config or {})
    with closing(broker.producer()) as producer:
        producer.send(topic, keys or ["key"] * len(values), values)
        producer.flush()
    return topic


def delete_before(broker, topic, offset, partition=0):
    """As retention does, without the wait."""
    with admin_of(broker.settings) as admin:
        admin.delete_records({kafka.TopicPartition(topic, partition): offset})
    eventually(lambda: broker.extents(topic)[partition].first == offset)


class Upstream:
    """A producer of the impressions topic that can choose partitions, and use transactions."""

    def __init__(self, settings, transactional=False):
        self._topic = settings.impressions_topic
        options = {"bootstrap.servers": settings.kafka_bootstrap, "log_level": 0}
        if transactional:
            options["transactional.id"] = settings.namespace
        self._client = confluent_kafka.Producer(options)
        if transactional:
            self._client.init_transactions(60)

    def send(self, values, partition=0):
        for value in values:
            self._client.produce(self._topic, value, partition=partition)
        assert self._client.flush(60) == 0

    def begin(self, values):
        self._client.begin_transaction()
        self.send(values)

    def commit(self):
        self._client.commit_transaction(60)

    def abort(self):
        self._client.abort_transaction(60)
