"""A worker's resident memory over ten million events, with the trainer running. Linux only.

    python benchmarks/memory.py [--json]

The broker needs several gigabytes of disk.
"""

import argparse
import re
from contextlib import closing
from pathlib import Path

from rig.track import Track, local_servers, progress, report

from adalloc.ledger.redis.connection import Store

STEPS = 10


def resident_megabytes(process):
    status = Path(f"/proc/{process.child.pid}/status").read_text()
    return int(re.search(r"VmRSS:\s*(\d+)", status)[1]) / 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--events", type=int, default=10_000_000)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()

    step, megabytes = options.events // STEPS, {}
    with local_servers() as servers:
        track = Track(*servers)
        with track.site() as site, closing(Store(site.settings)) as store:
            worker = track.start_worker(site)
            site.start("train")
            for sent in range(step, options.events + 1, step):
                track.fill(step)
                worker.wait_until(lambda sent=sent: progress(store)[0] >= sent, timeout=600)
                megabytes[f"after {sent:,} events"] = resident_megabytes(worker)
    report({"megabytes": megabytes}, options.json)


if __name__ == "__main__":
    main()
