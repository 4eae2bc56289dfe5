"""Requests for ads under wrk, beside an echo route of the same process that gets the same bodies.

    python benchmarks/api.py [--json] [--ids] [--billing impression]

    of_echo           requests a second over the echo's, with 200 campaigns and 64 connections
    p99_over_echo     the 99th percentile over the echo's, when both are offered half that load
    many_over_few     a lone request's median time with 20,000 campaigns, over that with 200
    listings_of_echo  as of_echo, for auctions of 500 products for 3 slots among 100,000 product ads

Each is the median of its ratios within interleaved rounds. `adaptive` has a plan, and budgets are
large enough to sell most requests. Half load comes from many connections that pause at random, so
that a slow answer hardly delays the next request.
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from functools import partial
from itertools import chain, count, islice
from pathlib import Path
from statistics import median
from typing import NamedTuple

import listings
import numpy as np
from rig.track import local_servers, report

from adalloc.ledger.redis.campaigns import edit_campaigns
from adalloc.ledger.redis.connection import Store
from adalloc.local.deployment import Deployment
from adalloc.local.processes import LOOPBACK, free_port
from adalloc.local.synthetic.logs import FIRST_DAY, day_of_events
from adalloc.local.synthetic.market import Market

RIG = Path(__file__).resolve().parent / "rig"
FEW, MANY = 200, 20_000
PRODUCT_ADS, SELLERS = 100_000, 1000
ECHO, KEY = "/echo", "benchmark"
BODIES, LISTINGS, EVENTS_A_DAY = 20_000, 1000, 2_000_000_000
TOPICS = "impressions", "decisions", "notices", "charges"
_runs = count()


class Run(NamedTuple):
    rate: float
    median_ms: float
    p99_ms: float
    cpu_microseconds: float  # of the API process, for each request


class Workload(NamedTuple):
    name: str
    route: str
    campaigns: list
    history: list  # events for the first plan
    bodies: list


def decisions(campaigns, billing):
    """Campaigns that target by attributes."""
    booked = Market(0, campaigns, EVENTS_A_DAY).campaigns(attrs=True)
    booked = [each.model_copy(update={"billing": billing}) for each in booked]
    day = day_of_events(Market(0, campaigns, 2 * BODIES), FIRST_DAY, attrs=True)
    bodies = [{"attrs": each.attrs} for each in islice(chain.from_iterable(day), BODIES)]
    return Workload(f"campaigns-{campaigns}", "/v1/decisions", booked, bodies, bodies)


def shop():
    """Every candidate has an ad, which bids for clicks in an auction, so every win is a hold."""
    rng = np.random.default_rng(0)
    booked = listings.sellers(rng, PRODUCT_ADS, SELLERS, daily_budget_micros=10**11)
    proposed = [listings.proposal(rng, PRODUCT_ADS) for _ in range(LISTINGS)]
    auction = {"type": "listings", "slots": listings.SLOTS}
    bodies = [{"auctions": [auction | {"products": {"ids": each}}]} for each in proposed]
    return Workload("shop", "/v2/auctions", booked, list(map(listings.event, proposed)), bodies)


class Target(NamedTuple):
    api: object
    url: str
    route: str
    bodies: Path
    options: argparse.Namespace

    def metric(self, name):
        return float(re.search(f"^{re.escape(name)} (.*)", self.api.get("/metrics")[1], re.M)[1])

    def load(self, route, connections, pause_ms=0, seconds=None):
        shape = "-t1", f"-c{connections}", f"-d{seconds or self.options.seconds}s", "--timeout=30s"
        script = "-s", RIG / "wrk.lua", "-H", f"Authorization: Bearer {KEY}"
        has_ids = self.options.ids and self.route == "/v1/decisions"
        given = self.bodies, next(_runs) if has_ids else "-", pause_ms
        command = ["wrk", *shape, *script, self.url + route, "--", *given]
        before = self.metric("process_cpu_seconds_total")
        said = subprocess.run(list(map(str, command)), capture_output=True, check=True).stdout
        requests, micros, failed, *percentiles = map(float, said.splitlines()[-1].split())
        assert requests and not failed, said
        while self.metric("adalloc_api_backlog_bytes"):  # publishing is part of the work
            time.sleep(0.2)
        cpu = 1e6 * (self.metric("process_cpu_seconds_total") - before) / requests
        return Run(1e6 * requests / micros, *(each / 1000 for each in percentiles), cpu)

    def both_routes(self, connections, pause_ms=0):
        return [partial(self.load, each, connections, pause_ms) for each in (ECHO, self.route)]

    def share_sold(self):
        served = self.metric('adalloc_decisions_total{reason="served"}')
        return served / self.metric("adalloc_events_total")


def interleaved(loads, figure, rounds):
    """Each load's medians, and the median of the last one's figure over the one's before it."""
    runs = []
    for _ in range(rounds):
        runs.append([load() for load in loads])
        print(*([round(x, 2) for x in run] for run in runs[-1]), file=sys.stderr)
    medians = (Run(*map(median, zip(*each, strict=True))) for each in zip(*runs, strict=True))
    return *medians, median(getattr(each[-1], figure) / getattr(each[-2], figure) for each in runs)


def prepared(folder, servers, workload):
    """A deployment of its own on these servers, with the campaigns and a plan."""
    (folder := folder / workload.name).mkdir()
    topics = {f"{each}_topic": f"{workload.name}-{each}" for each in TOPICS}
    site = Deployment(folder, **servers, **topics, namespace=workload.name)
    with closing(Store(site.settings)) as store:
        edit_campaigns(store, lambda _: workload.campaigns)
    now, history, events = time.time(), folder / "history.jsonl", workload.history
    past = (each | {"id": n, "ts": now - (len(events) - n) / 10} for n, each in enumerate(events))
    history.write_text("\n".join(map(json.dumps, past)))
    (folder / "bodies").write_text("\n".join(map(json.dumps, workload.bodies)))
    train = [*site.program, "train", "--once", "--history", history]
    said = subprocess.run(train, env=site.environment(), capture_output=True)
    assert b"published plan" in said.stdout, said
    return site


@contextmanager
def serving(site, route, options):
    site.program, address = (sys.executable, RIG / "echo.py"), f"{LOOPBACK}:{free_port()}"
    with closing(site):
        api = site.start("api", api_address=address, api_key=KEY)
        api.await_ready(600)
        target = Target(api, f"http://{address}", route, site.folder / "bodies", options)
        target.load(route, 8, seconds=3)
        yield target


def at_full_load(api):
    echo, ours, share = interleaved(api.both_routes(64), "rate", api.options.rounds)
    return share, {
        "echo, requests a second": echo.rate,
        "requests a second": ours.rate,
        "echo, CPU microseconds a request": echo.cpu_microseconds,
        "CPU microseconds a request": ours.cpu_microseconds,
        "share sold": api.share_sold(),
    }


def at_half_load(api, full_rate):
    loads = api.both_routes(512, pause_ms=1000 * 512 / (full_rate / 2))
    echo, ours, ratio = interleaved(loads, "p99_ms", api.options.rounds)
    return ratio, {
        "requests a second": ours.rate,
        "median in ms": ours.median_ms,
        "echo's p99 in ms": echo.p99_ms,
        "p99 in ms": ours.p99_ms,
    }


def alone(few, many):
    loads = [*few.both_routes(1, pause_ms=5), many.both_routes(1, pause_ms=5)[-1]]
    echo, with_few, with_many, ratio = interleaved(loads, "median_ms", few.options.rounds)
    return ratio, {
        "echo's median in ms": echo.median_ms,
        f"median in ms, with {FEW} campaigns": with_few.median_ms,
        f"median in ms, with {MANY:,} campaigns": with_many.median_ms,
        f"p99 in ms, with {MANY:,} campaigns": with_many.p99_ms,
        f"share sold, with {MANY:,} campaigns": many.share_sold(),
    }


def measure(folder, servers, options):
    """Each ratio's name, and then its value and the figures behind it."""

    def start(workload):
        return serving(prepared(folder, servers, workload), workload.route, options)

    if options.only != "listings":
        with start(decisions(FEW, options.billing)) as few:
            if options.only != "alone":
                yield "of_echo", (full := at_full_load(few))
                yield "p99_over_echo", at_half_load(few, full[1]["requests a second"])
            if options.only != "load":
                with start(decisions(MANY, options.billing)) as many:
                    yield "many_over_few", alone(few, many)
    if options.only in (None, "listings"):
        with start(shop()) as api:
            yield "listings_of_echo", at_full_load(api)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=int, default=5)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--ids", action="store_true", help="send ids, so that answers are kept")
    parser.add_argument("--billing", choices=["decision", "impression"], default="decision")
    parser.add_argument("--only", choices=["load", "alone", "listings"])
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    if not shutil.which("wrk"):
        sys.exit("This needs wrk: apt install wrk, or brew install wrk.")

    with local_servers() as (folder, servers):
        found = dict(measure(folder, servers, options))
    ratios = {name: ratio for name, (ratio, _) in found.items()}
    figures = {f"behind {name}": behind for name, (_, behind) in found.items()}
    report(ratios | figures if options.json else figures | {"ratios": ratios}, options.json)


if __name__ == "__main__":
    main()
