"""Throughput with 200 and 20,000 campaigns, at about six bids an event, and the cost of an edit.

    python benchmarks/campaigns.py [--only-edits] [--json]

The worker's /metrics is scraped twice a second throughout.
"""

import argparse
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from rig.edits import edit_milliseconds
from rig.track import Track, local_servers, report

from adalloc.local.redis import LocalRedis

FEW, MANY = 200, 20_000


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--events", type=int, default=600_000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--only-edits", action="store_true", help="it then needs no Kafka")
    options = parser.parse_args()

    with TemporaryDirectory() as folder, LocalRedis(Path(folder)) as redis:
        edits = edit_milliseconds(redis.url, FEW) | edit_milliseconds(redis.url, MANY)
    if options.only_edits:
        report({"milliseconds_for_an_edit": edits}, options.json)
        return

    rates, kept, micros = {}, {}, {}
    for kind in ("bids", "attrs"):
        with local_servers() as servers:
            tracks = [Track(*servers, n, kind).fill(options.events) for n in (FEW, MANY)]
            rounds = [
                [track.adalloc(options.events, scrape_every=0.5) for track in tracks]
                for _ in range(options.rounds)
            ]
        for count, laps in zip((FEW, MANY), zip(*rounds, strict=True), strict=True):
            rates[f"{kind}, {count}"] = median(lap.events_per_second for lap in laps)
            micros[f"{kind}, {count}"] = median(lap.micros["in Redis"] for lap in laps)
        kept[kind] = rates[f"{kind}, {MANY}"] / rates[f"{kind}, {FEW}"]
    figures = {"events_per_second": rates, "share_kept": kept, "microseconds_in_redis": micros}
    report(figures | {"milliseconds_for_an_edit": edits}, options.json)


if __name__ == "__main__":
    main()
