"""What adalloc is measured against. Each runs as a process, and prints its cost for each event.

    python rivals.py NAME EVENTS

They read the ADALLOC_ variables, and produce as durably as adalloc does.
"""

import json
import math
import sys
import time
from datetime import datetime

import confluent_kafka
import kafka
import redis
from pydantic import BaseModel

from adalloc.broker.base import FETCH_WAIT_MS, LINGER_MS
from adalloc.ledger.redis.campaigns import read_document
from adalloc.ledger.redis.connection import Store
from adalloc.settings import load_settings

WARM_UP = 0.1  # the share of a run's events that is not timed


def relay(settings):
    """Each rival yields how many events it has just served, and a way to await their delivery."""
    server = {"bootstrap.servers": settings.kafka_bootstrap, "socket.nagle.disable": True}
    fetching = {"fetch.wait.max.ms": FETCH_WAIT_MS, "fetch.queue.backoff.ms": 10}
    consumer = confluent_kafka.Consumer(
        server | fetching | {"group.id": settings.group, "enable.auto.commit": False}
    )
    producer = confluent_kafka.Producer(
        server
        | {"enable.idempotence": True, "linger.ms": LINGER_MS, "queue.buffering.max.messages": 0}
        | {"delivery.report.only.error": True}
    )
    source, target, _ = settings.topics
    partitions = consumer.list_topics(source, 30).topics[source].partitions
    first = confluent_kafka.OFFSET_BEGINNING
    consumer.assign([confluent_kafka.TopicPartition(source, at, first) for at in partitions])
    produce = producer.produce
    while True:
        if (message := consumer.poll(1)) is not None:
            messages = [message, *consumer.consume(settings.batch_size, 0)]
            for message in messages:
                produce(target, message.value(), message.key())
            producer.poll(0)
            yield len(messages), producer.flush


def relay_kafka_python(settings):
    consumer, producer = _kafka_python(settings)
    while True:
        for messages in consumer.poll(1000, settings.batch_size).values():
            for message in messages:
                producer.send(settings.decisions_topic, message.value, message.key)
            yield len(messages), producer.flush


class Event(BaseModel):
    id: str
    ts: datetime
    bids: dict[str, float]


# Weighted-Balance. After the event's id come, for each bid: campaign, price, use, limit.
_CHOOSE_AND_CHARGE = """
if not redis.call('SET', KEYS[1] .. ':seen:' .. ARGV[1], 1, 'NX', 'EX', 3600) then return nil end
local best, best_score
for at = 2, #ARGV, 4 do
  local used, limit = tonumber(redis.call('HGET', KEYS[1], ARGV[at]) or 0), tonumber(ARGV[at + 3])
  if used + ARGV[at + 2] <= limit then
    local score = ARGV[at + 1] * (1 - math.exp(used / limit - 1))
    if not best or score > best_score then best, best_score = at, score end
  end
end
if not best then return nil end
redis.call('HINCRBY', KEYS[1], ARGV[best], ARGV[best + 2])
return {ARGV[best], ARGV[best + 1]}
"""


def per_event(settings):
    """One prepared script for each event, on one connection; producing does not wait."""
    consumer, producer = _kafka_python(settings)
    client = redis.Redis.from_url(
        settings.redis_url.get_secret_value(), decode_responses=True, single_connection_client=True
    )
    choose = client.register_script(_CHOOSE_AND_CHARGE)
    campaigns = {each.id: each for each in read_document(Store(settings)).campaigns}
    while True:
        for messages in consumer.poll(1000, 500).values():
            for message in messages:
                event = Event.model_validate_json(message.value)
                arguments = [event.id]
                for name, bid in event.bids.items():
                    campaign, price = campaigns[name], math.floor(bid * 1e6 + 0.5)
                    if campaign.daily_budget_micros is None:
                        arguments += name, price, 1, campaign.daily_impressions
                    else:
                        arguments += name, price, price, campaign.daily_budget_micros
                key = f"{settings.namespace}:{event.ts.date()}"
                winner, price = choose([key], arguments) or (None, 0)
                decision = {"id": event.id, "campaign": winner, "price_micros": int(price)}
                value = json.dumps(decision).encode()
                producer.send(settings.decisions_topic, value, event.id.encode())
            yield len(messages), producer.flush


def _kafka_python(settings):
    server = {"bootstrap_servers": settings.kafka_bootstrap, "metrics_enabled": False}
    consumer = kafka.KafkaConsumer(
        **server, auto_offset_reset="earliest", fetch_max_wait_ms=FETCH_WAIT_MS
    )
    source = settings.impressions_topic
    partitions = consumer.partitions_for_topic(source)
    consumer.assign([kafka.TopicPartition(source, at) for at in partitions])
    producer = kafka.KafkaProducer(**server, acks="all", linger_ms=LINGER_MS, batch_size=256 * 1024)
    return consumer, producer


def cost(batches, events):
    """Seconds for each event: by the clock, and of CPU time in all threads."""
    served, mark = 0, None
    for count, flush in batches:
        served += count
        if mark is None and served >= WARM_UP * events:
            flush()
            mark = served, time.perf_counter(), time.process_time()
        elif served >= events:
            flush()
            seconds = time.perf_counter() - mark[1], time.process_time() - mark[2]
            return [each / (served - mark[0]) for each in seconds]
    raise AssertionError("a rival never ends by itself")


if __name__ == "__main__":
    rivals = {each.__name__: each for each in (relay, relay_kafka_python, per_event)}
    print(*cost(rivals[sys.argv[1]](load_settings()), int(sys.argv[2])), flush=True)
