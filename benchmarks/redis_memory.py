"""What Redis holds after a day of traffic, by its own MEMORY USAGE.

    python benchmarks/redis_memory.py [--json]

One day has frequency caps. In the other every win holds money for five minutes and gets one notice,
and commits are small, as they are in live traffic.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

from rig.sources import Workers
from rig.track import report

from adalloc.local.redis import LocalRedis
from adalloc.model.counters import IMPRESSIONS
from adalloc.model.ledger import TOTAL
from adalloc.store.campaigns import read_catalog
from adalloc.store.ledger import read_snapshot

CAMPAIGNS = 200


def keys(workers, pattern):
    with workers.store.redis() as client:
        return client.keys(workers.store.key(pattern))


def total(workers, pattern, *command):
    """The sum of a command's replies for each key. By default, their bytes."""
    before, after = (command, ()) if command else (("MEMORY", "USAGE"), ("SAMPLES", 0))
    return sum(workers.store.transaction(*((*before, k, *after) for k in keys(workers, pattern))))


def capped_day(url, events):
    workers = Workers(url, "capped", "capped", CAMPAIGNS, events)
    while workers.serve(events):
        pass
    records = total(workers, "users:*", "HLEN") - len(keys(workers, "users:*"))
    sampled = total(workers, "sample:*", "ZCARD")
    return {
        "a user's record": total(workers, "users:*") / records,
        "a sampled event": total(workers, "sample:*") / sampled,
        "a partition's recent ids": total(workers, "recent:*"),
        "a date of the ledger, by campaign": total(workers, "ledger:*:*") / CAMPAIGNS,
        "a campaign": total(workers, "campaigns") / CAMPAIGNS,
    }


def billed_day(url, events):
    settings = {"hold_seconds": 300, "batch_size": 100}
    workers, most = Workers(url, "billed", "billed", CAMPAIGNS, events, **settings), 0
    while workers.serve(events // 100):
        most = max(most, total(workers, "hold*"))
    wins = read_snapshot(workers.store, [TOTAL]).ledger.tables[TOTAL][:, IMPRESSIONS]
    rows = read_catalog(workers.store).row[:CAMPAIGNS]
    return {"holds at their most, by win of the day": most / int(wins[rows].sum())}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--events", type=int, default=500_000, help="in a day")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    with TemporaryDirectory() as folder, LocalRedis(Path(folder)) as server:
        figures = capped_day(server.url, options.events) | billed_day(server.url, options.events)
    report({"bytes": figures}, options.json)


if __name__ == "__main__":
    main()
