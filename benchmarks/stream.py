"""Throughput of `adalloc serve` on each kind of traffic, beside a relay of the same records.

    python benchmarks/stream.py [KIND ...] [--json]

It starts its own servers on loopback. There are 200 campaigns and about six bids an event. Each
figure is the median of interleaved runs, without their first tenth. `of_relay` compares events a
second, and `of_relay_by_cpu` events for each second of CPU time, in which Redis's counts as ours.
"""

import argparse
import sys
from statistics import median

from rig.track import EVENTS_A_DAY, Track, local_servers, report
from rig.traffic import KINDS


def one_round(track, events, with_rivals):
    """The slower rivals get fewer events, so that each run takes a few seconds."""
    laps = {"adalloc": track.adalloc(events), "relay": track.relay(events)}
    if with_rivals:
        laps["per_event"] = track.rival("per_event", events // 50)
        laps["relay_kafka_python"] = track.rival("relay_kafka_python", events // 5)
        laps["adalloc_kafka_python"] = track.adalloc(events // 5, "kafka-python")
    print(track.kind, *(f"{n} {rate:,.0f}" for n, rate in rates_in(laps).items()), file=sys.stderr)
    return laps


def rates_in(laps):
    return {name: each.events_per_second for name, each in laps.items()}


def medians(rows):
    return {name: median(each[name] for each in rows) for name in rows[0]}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=f"of {', '.join(KINDS)}")
    parser.add_argument("--events", type=int, default=600_000, help="a third of that for openrtb")
    parser.add_argument("--events-a-day", type=int, default=EVENTS_A_DAY, help="in event time")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--no-rivals", action="store_true", help="only the relay, for bids too")
    parser.add_argument("--broker", choices=("apache", "tansu"), default="apache")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.kinds) - set(KINDS):
        parser.error(f"there is no kind {min(unknown)!r}")

    figures = {"of_relay": {}, "of_relay_by_cpu": {}, "events_per_second": {}, "ratios": {}}
    with local_servers(options.broker) as servers:
        for kind in options.kinds or KINDS:
            events = options.events // (3 if kind == "openrtb" else 1)
            track = Track(*servers, kind=kind, events_a_day=options.events_a_day).fill(events)
            with_rivals = kind == "bids" and not options.no_rivals
            rounds = [one_round(track, events, with_rivals) for _ in range(options.rounds)]
            laps, rates = [each["adalloc"] for each in rounds], list(map(rates_in, rounds))
            figures["of_relay"][kind] = median(each["adalloc"] / each["relay"] for each in rates)
            figures["of_relay_by_cpu"][kind] = median(
                each["relay"].cpu_micros / each["adalloc"].cpu_micros for each in rounds
            )
            rates, suffix = medians(rates), "" if kind == "bids" else f"_{kind}"
            figures["events_per_second"] |= {name + suffix: each for name, each in rates.items()}
            figures["microseconds_per_event" + suffix] = medians([lap.micros for lap in laps])
            if with_rivals:
                pairs = ("adalloc", "relay"), ("adalloc", "per_event")
                pairs += (("adalloc_kafka_python", "relay_kafka_python"),)
                figures["ratios"] = {f"{a} / {b}": rates[a] / rates[b] for a, b in pairs}
    report(figures, options.json)


if __name__ == "__main__":
    main()
