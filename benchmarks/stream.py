"""Throughput of `adalloc serve` beside a bare Kafka relay and a hand-written allocator.

    python benchmarks/stream.py [--json]

It starts its own servers on loopback. All read the same topic, with 200 campaigns and about six
bids an event. Each figure is the median of interleaved runs, without their first tenth.
"""

import argparse
import sys
from statistics import median

from rig.track import EVENTS_A_DAY, Track, local_servers, report

RATIOS = (
    ("adalloc", "relay"),
    ("adalloc", "per_event"),
    ("adalloc_kafka_python", "relay_kafka_python"),
)


def one_round(track, events):
    """The slower ones get fewer events, so that each run takes a few seconds."""
    lap = track.adalloc(events)
    return lap, {
        "relay": track.rival("relay", events),
        "per_event": track.rival("per_event", events // 50),
        "adalloc": lap.events_per_second,
        "relay_kafka_python": track.rival("relay_kafka_python", events // 5),
        "adalloc_kafka_python": track.adalloc(events // 5, "kafka-python").events_per_second,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--events", type=int, default=600_000)
    parser.add_argument("--events-a-day", type=int, default=EVENTS_A_DAY, help="in event time")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()

    laps, rounds = [], []
    with local_servers() as servers:
        track = Track(*servers, events_a_day=options.events_a_day).fill(options.events)
        for _ in range(options.rounds):
            lap, rates = one_round(track, options.events)
            laps.append(lap)
            rounds.append(rates)
            print(*(f"{name} {rate:,.0f}" for name, rate in rates.items()), file=sys.stderr)

    rates = {name: median(each[name] for each in rounds) for name in rounds[0]}
    micros = {name: median(lap.micros[name] for lap in laps) for name in laps[0].micros}
    batch = median(lap.batch for lap in laps)
    figures = {
        "events_per_second": rates,
        "ratios": {f"{ours} / {theirs}": rates[ours] / rates[theirs] for ours, theirs in RATIOS},
        "microseconds_per_event": micros,
        "a_batch": {"events": batch, "milliseconds in Redis": micros["in Redis"] * batch / 1000},
    }
    report(figures, options.json)


if __name__ == "__main__":
    main()
