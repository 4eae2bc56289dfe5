"""Time from producing an event to consuming its decision, beside a bare relay's.

    python benchmarks/latency.py [--json]

It first measures adalloc's full load, and then offers both a tenth of that.
"""

import argparse
import time
from itertools import islice

import confluent_kafka
import numpy as np
from rig.track import PARTITIONS, Track, local_servers, report

from adalloc.daemon.feed import key_of

_UNTIMED = 2  # seconds


def delays(settings, records, rate):
    """In milliseconds, from when each event was due, so that a late sender hides nothing."""
    server = {"bootstrap.servers": settings.kafka_bootstrap, "socket.nagle.disable": True}
    producer = confluent_kafka.Producer(server | {"linger.ms": 1})
    consumer = confluent_kafka.Consumer(server | {"group.id": "timer", "fetch.wait.max.ms": 100})
    first = confluent_kafka.OFFSET_BEGINNING
    topic = settings.decisions_topic
    consumer.assign([confluent_kafka.TopicPartition(topic, at, first) for at in range(PARTITIONS)])
    keys, answered = [key_of(record).encode() for record in records], {}
    sent, started = 0, time.perf_counter()
    while len(answered) < len(records):
        elapsed = time.perf_counter() - started
        assert elapsed < len(records) / rate + 60, "some events were never answered"
        while sent < min(len(records), elapsed * rate):
            producer.produce(settings.impressions_topic, records[sent], keys[sent])
            sent += 1
        producer.poll(0)
        messages = consumer.consume(10_000, 0.001)
        now = time.perf_counter() - started
        answered |= dict.fromkeys((message.key() for message in messages), now)
    consumer.close()
    waits = np.array([answered[key] for key in keys]) - np.arange(len(keys)) / rate
    return 1000 * waits[int(_UNTIMED * rate) :]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()

    timed = {"relay": [], "adalloc": []}
    with local_servers() as servers:
        track = Track(*servers).fill(600_000)
        rate = track.adalloc(600_000).events_per_second / 10
        records = list(islice(track.records, int(rate * (options.seconds + _UNTIMED))))
        for turn in range(options.rounds):
            with (
                track.site(impressions_topic=f"relay-{turn}") as site,
                track.start_rival(site, "relay", 10**12),
            ):
                time.sleep(3)
                timed["relay"].append(delays(site.settings, records, rate))
            with track.site(impressions_topic=f"adalloc-{turn}") as site:
                track.start_worker(site).await_ready()
                timed["adalloc"].append(delays(site.settings, records, rate))

    milliseconds = {
        f"{name}, percentile {percent}": float(np.percentile(np.concatenate(runs), percent))
        for percent in (50, 99)
        for name, runs in timed.items()
    }
    report({"load": {"events a second": rate}, "milliseconds": milliseconds}, options.json)


if __name__ == "__main__":
    main()
