"""Replay of Weighted-Balance beside a plain Python loop, and on a log ten times as long.

    python benchmarks/replay.py [--json]

Each is a whole command, start-up included, that reads a log and writes its decisions.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from rig import plain_loop
from rig.track import report

from adalloc.local.synthetic.logs import write_workload
from adalloc.local.synthetic.market import Market

# A child's peak memory counts its parent's, so a small process stands between.
_MEASURE = (
    "import resource, subprocess, sys;"
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def measure(*arguments):
    """Seconds, and the peak of resident megabytes."""
    started = time.perf_counter()
    peak = subprocess.check_output([sys.executable, "-c", _MEASURE, sys.executable, *arguments])
    return time.perf_counter() - started, int(peak) / (2**20 if sys.platform == "darwin" else 2**10)


def replay(campaigns, events, decisions):
    files = "--campaigns", campaigns, "--events", events, "--decisions", decisions
    return "-m", "adalloc", "replay", "--allocator", "weighted-balance", "--no-optimum", *files


def revenue(decisions):
    with decisions.open() as file:
        return sum(json.loads(line)["price_micros"] for line in file)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--events", type=int, default=300_000, help="a day")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()

    with TemporaryDirectory() as name:
        folder, market = Path(name), Market(events=options.events)
        campaigns, _, day = write_workload(market, folder / "1", history_days=0)
        _, _, days = write_workload(market, folder / "10", days=10, history_days=0)
        ours, theirs = folder / "ours", folder / "theirs"
        commands = {
            "replay, 1 day": replay(campaigns, day, ours),
            "replay, 10 days": replay(campaigns, days, ours),
            "plain loop, 10 days": (plain_loop.__file__, campaigns, days, theirs),
        }
        measure(*commands["replay, 1 day"])  # which may compile
        rounds = [[measure(*each) for each in commands.values()] for _ in range(options.rounds)]
        assert revenue(ours) == revenue(theirs), "the two do not do the same work"

    runs = dict(zip(commands, zip(*rounds, strict=True), strict=True))
    seconds = {name: median(took for took, _ in each) for name, each in runs.items()}
    short, long, plain = seconds.values()
    figures = {
        "seconds": seconds,
        "ratios": {"plain loop / replay": plain / long, "10 days / 1 day": long / short},
        "peak_megabytes": {name: max(peak for _, peak in each) for name, each in runs.items()},
    }
    report(figures, options.json)


if __name__ == "__main__":
    main()
