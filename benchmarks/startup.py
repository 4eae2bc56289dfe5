"""What a first replay spends on compiling, and what a report adds to a replay.

    python benchmarks/startup.py [--json]

Each figure is the CPU seconds of a whole command.
"""

import argparse
import os
import resource
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from rig import public_numba
from rig.track import report


def cpu_seconds(folder, *arguments, program=("-m", "adalloc"), cache="cache"):
    """Of a command run in the folder, which also holds its cache of compiled code."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(
        [sys.executable, *program, *map(str, arguments)],
        cwd=folder,
        env=os.environ | {"NUMBA_CACHE_DIR": str(folder / cache)},
        stdout=subprocess.DEVNULL,
        check=True,
    )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def replay(day):
    files = "--events", f"{day}/events.jsonl", "--history", f"{day}/history.jsonl"
    return "replay", "--campaigns", f"{day}/campaigns.csv", *files


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--campaigns", type=int, default=5000, help="for the report")
    parser.add_argument("--events", type=int, default=20_000, help="for the report")
    parser.add_argument("--checkout", type=Path, help="of another version, to measure that")
    parser.add_argument("--public", action="store_true", help="also without adalloc/compiled.py")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    if options.checkout:
        os.environ["PYTHONPATH"] = str(options.checkout.resolve())

    with TemporaryDirectory() as name:
        folder, page = Path(name), ("--report", "report.html")
        cpu_seconds(folder, "generate", "small", "--campaigns", 20, "--events", 20_000)
        start = {run: cpu_seconds(folder, *replay("small")) for run in ("first", "second")}
        if options.public:
            public = {"program": [public_numba.__file__], "cache": "public"}
            start["first, by public interfaces"] = cpu_seconds(folder, *replay("small"), **public)
        sizes = "--campaigns", options.campaigns, "--events", options.events
        cpu_seconds(folder, "generate", "large", *sizes)
        cpu_seconds(folder, *replay("large"), *page)  # which compiles what is left
        alone, both = (cpu_seconds(folder, *replay("large"), *flags) for flags in ((), page))
    large = {"replay": alone, "what its report adds": both - alone}
    report({"small_replay": start, "large_replay": large}, options.json)


if __name__ == "__main__":
    main()
