"""POST /v1/decisions under wrk, beside an echo route of the same process.

    python benchmarks/api.py [--json] [--ids] [--billing impression]

Campaigns target by attributes, `adaptive` has a plan, and budgets are large enough to sell most
requests. Both routes get the same bodies. Each figure is the median of interleaved runs.

Half load is half of what the decisions reached, offered to both routes by many connections that
pause at random, so that a slow answer hardly delays the next request.
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from itertools import chain, count, islice
from pathlib import Path
from statistics import median
from typing import NamedTuple

from rig.track import local_servers, report

from adalloc.ledger.redis.campaigns import edit_campaigns
from adalloc.ledger.redis.connection import Store
from adalloc.local.deployment import Deployment
from adalloc.local.processes import LOOPBACK, free_port
from adalloc.local.synthetic.logs import FIRST_DAY, day_of_events
from adalloc.local.synthetic.market import Market

RIG = Path(__file__).resolve().parent / "rig"
FEW, MANY = 200, 20_000
ROUTES = {"echo": "/echo", "decisions": "/v1/decisions"}
KEY = "benchmark"
BODIES, EVENTS_A_DAY = 20_000, 2_000_000_000
_runs = count()


class Run(NamedTuple):
    rate: float
    median: float  # in milliseconds
    p99: float
    cpu: float  # microseconds of the API process for each request


class Target(NamedTuple):
    api: object
    url: str
    bodies: Path
    options: argparse.Namespace

    def metric(self, name):
        return float(re.search(f"^{re.escape(name)} (.*)", self.api.get("/metrics")[1], re.M)[1])

    def load(self, route, connections, pause=0, seconds=None):
        shape = "-t1", f"-c{connections}", f"-d{seconds or self.options.seconds}s", "--timeout=30s"
        script = "-s", RIG / "wrk.lua", "-H", f"Authorization: Bearer {KEY}"
        given = self.bodies, next(_runs) if self.options.ids else "-", pause
        command = ["wrk", *shape, *script, self.url + ROUTES[route], "--", *given]
        before = self.metric("process_cpu_seconds_total")
        said = subprocess.run(list(map(str, command)), capture_output=True, check=True).stdout
        requests, micros, failed, *percentiles = map(float, said.splitlines()[-1].split())
        assert requests and not failed, said
        while self.metric("adalloc_api_backlog_bytes"):  # publishing is part of the work
            time.sleep(0.2)
        cpu = 1e6 * (self.metric("process_cpu_seconds_total") - before) / requests
        return Run(1e6 * requests / micros, *(each / 1000 for each in percentiles), cpu)

    def compare(self, connections, pause=0):
        """The echo's medians, the decisions', and the median ratio of their rates in one round."""
        rounds = []
        for _ in range(self.options.rounds):
            rounds.append([self.load(route, connections, pause) for route in ROUTES])
            print(*([round(x, 1) for x in run] for run in rounds[-1]), file=sys.stderr)
        runs = (Run(*map(median, zip(*each, strict=True))) for each in zip(*rounds, strict=True))
        return *runs, median(ours.rate / echo.rate for echo, ours in rounds)

    def share_sold(self):
        served = self.metric('adalloc_decisions_total{reason="served"}')
        return served / self.metric("adalloc_events_total")


@contextmanager
def target(campaigns, options):
    booked = Market(0, campaigns, EVENTS_A_DAY).campaigns(attrs=True)
    booked = [each.model_copy(update={"billing": options.billing}) for each in booked]
    day = day_of_events(Market(0, campaigns, 2 * BODIES), FIRST_DAY, attrs=True)
    bodies = [{"attrs": each.attrs} for each in islice(chain.from_iterable(day), BODIES)]
    with local_servers() as (folder, servers), closing(Deployment(folder, **servers)) as site:
        with closing(Store(site.settings)) as store:
            edit_campaigns(store, lambda _: booked)
        now, history = time.time(), folder / "history.jsonl"
        past = (each | {"id": n, "ts": now - (BODIES - n) / 10} for n, each in enumerate(bodies))
        history.write_text("\n".join(map(json.dumps, past)))
        (folder / "bodies").write_text("\n".join(map(json.dumps, bodies)))
        train = [*site.program, "train", "--once", "--history", history]
        said = subprocess.run(train, env=site.environment(), capture_output=True)
        assert b"published plan" in said.stdout, said

        site.program, address = (sys.executable, RIG / "echo.py"), f"{LOOPBACK}:{free_port()}"
        api = site.start("api", api_address=address, api_key=KEY)
        api.await_ready(600)
        ready = Target(api, f"http://{address}", folder / "bodies", options)
        ready.load("decisions", 8, seconds=3)
        yield ready


def under_load(options):
    with target(FEW, options) as api:
        echo, full, share = api.compare(64)
        echo_half, half, _ = api.compare(512, pause=1000 * 512 / (full.rate / 2))
        return {
            "echo, requests a second": echo.rate,
            "decisions, requests a second": full.rate,
            "of the echo": share,
            "echo, CPU microseconds a request": echo.cpu,
            "decisions, CPU microseconds a request": full.cpu,
            "half load, requests a second": half.rate,
            "half load, echo's p99 in ms": echo_half.p99,
            "half load, decisions' p99 in ms": half.p99,
            "share sold": api.share_sold(),
        }


def alone(options):
    with target(MANY, options) as api:
        echo, lone, _ = api.compare(1, pause=5)
        return {
            "echo's median in ms": echo.median,
            "decisions' median in ms": lone.median,
            "added, in ms": lone.median - echo.median,
            "added CPU, in ms": (lone.cpu - echo.cpu) / 1000,
            "decisions' p99 in ms": lone.p99,
            "share sold": api.share_sold(),
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=int, default=5)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--ids", action="store_true", help="send ids, so that answers are kept")
    parser.add_argument("--billing", choices=["decision", "impression"], default="decision")
    parser.add_argument("--only", choices=["load", "alone"])
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    if not shutil.which("wrk"):
        sys.exit("This needs wrk: apt install wrk, or brew install wrk.")

    figures = {}
    if options.only != "alone":
        figures[f"{FEW} campaigns, 64 connections"] = under_load(options)
    if options.only != "load":
        figures[f"{MANY:,} campaigns, a lone request"] = alone(options)
    report(figures, options.json)


if __name__ == "__main__":
    main()
