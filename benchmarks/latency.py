"""Time from producing an event to consuming its decision, beside a bare relay's.

    python benchmarks/latency.py [--json]

It first measures adalloc's full load, and then offers both a tenth of that. Each figure is the
median of interleaved runs.

Each run has a new broker, and the sender batches for 20 ms, which counts in both delays.
"""

import argparse
import sys
import time
from contextlib import ExitStack
from itertools import islice

import confluent_kafka
import numpy as np
from rig.track import PARTITIONS, Track, local_servers, report

from adalloc.daemon.feed import key_of

PERCENTILES = 50, 99
_UNTIMED = 2  # seconds


def delays(settings, records, rate):
    """In milliseconds, from when each event was due, so that a late sender hides nothing."""
    server = {"bootstrap.servers": settings.kafka_bootstrap, "socket.nagle.disable": True}
    producer = confluent_kafka.Producer(server | {"linger.ms": 20})
    consumer = confluent_kafka.Consumer(server | {"group.id": "timer", "fetch.wait.max.ms": 10})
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


def one_run(name, rate, seconds):
    """The median and the 99th percentile."""
    with local_servers() as servers:
        track = Track(*servers)
        records = list(islice(track.records, int(rate * (seconds + _UNTIMED))))
        with track.site() as site, ExitStack() as running:
            if name == "relay":
                running.enter_context(track.start_rival(site, name, 10**12))
                time.sleep(3)
            else:
                track.start_worker(site).await_ready()
            return np.percentile(delays(site.settings, records, rate), PERCENTILES)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()

    with local_servers() as servers:
        rate = Track(*servers).fill(600_000).adalloc(600_000).events_per_second / 10
    timed = {"relay": [], "adalloc": []}
    for _ in range(options.rounds):
        for name, runs in timed.items():
            runs.append(one_run(name, rate, options.seconds))
            print(name, runs[-1].round(), file=sys.stderr)

    milliseconds = {
        f"{name}, percentile {percent}": float(np.median(runs, axis=0)[at])
        for at, percent in enumerate(PERCENTILES)
        for name, runs in timed.items()
    }
    report({"load": {"events a second": rate}, "milliseconds": milliseconds}, options.json)


if __name__ == "__main__":
    main()
