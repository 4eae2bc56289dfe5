"""How long the console's pages take with many campaigns, on a real Redis.

python -m benchmarks.console --campaigns 20000
"""

import argparse
import re
import statistics
import time
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from adalloc.ledger.redis.campaigns import edit_campaigns, read_catalog
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.keys import add_key, digest_of, open_session
from adalloc.ledger.redis.ledger import overwrite, read_snapshot
from adalloc.local.deployment import Deployment
from adalloc.local.processes import LOOPBACK
from adalloc.local.redis import LocalRedis
from adalloc.model.campaign import Campaign, Targeting
from adalloc.model.ledger import Ledger, tables_at
from adalloc.model.periods import DAY, HOUR
from adalloc.model.progress import Position
from adalloc.model.roles import User

PAGES = (
    *("/", "/campaigns", "/campaigns?q=ad-77", "/campaign?id=ad-7", "/campaign/edit?id=ad-7"),
    *("/advertisers", "/advertiser?id=shop-7", "/history"),
)
ROUNDS = 15


def book(store: Store, count: int) -> None:
    """Ten campaigns to an advertiser, at noon, with about half of them off pace."""
    campaigns = [
        Campaign(
            id=f"ad-{at}",
            advertiser=f"shop-{at % max(count // 10, 8)}",
            cpm_micros=2_000_000,
            daily_budget_micros=10_000_000,
            targeting=Targeting(include={"section": (str(at % 50),)}),
        )
        for at in range(count)
    ]
    edit_campaigns(store, lambda _: campaigns)
    catalog, noon = read_catalog(store), time.time_ns() // 1_000_000 // DAY * DAY + 12 * HOUR
    wins = np.random.default_rng(0).integers(1500, 3500, catalog.ledger_rows)
    ledger = Ledger(dict.fromkeys(tables_at(catalog, noon), np.column_stack([2000 * wins, wins])))
    overwrite(store, read_snapshot(store), ledger, {0: Position(next_offset=0, clock=noon)}, {})


def measure(port: int, session: str) -> dict[str, list[float]]:
    with closing(HTTPConnection(LOOPBACK, port, timeout=120)) as connection:
        headers = {"Cookie": f"adalloc_session={session}"}
        headers["Content-Type"] = "application/x-www-form-urlencoded"

        def timed(path: str, form: str | None = None) -> tuple[float, str]:
            started = time.perf_counter()
            connection.request("POST" if form else "GET", path, form, headers)
            body = (reply := connection.getresponse()).read().decode()
            assert reply.status in (200, 303), (path, reply.status)
            return time.perf_counter() - started, body

        times = {path: [timed(path)[0] for _ in range(ROUNDS)] for path in PAGES}
        form = "token=" + re.findall(r'name="token" value="(\w+)"', timed("/")[1])[0]
        times["pause or resume, and its page"] = [
            timed(f"/campaign/{action}?id=ad-7", form)[0] + timed("/campaign?id=ad-7")[0]
            for action in ("pause", "resume") * 3
        ]
    return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--campaigns", type=int, default=20_000)
    count = parser.parse_args().campaigns
    with (
        TemporaryDirectory() as folder,
        LocalRedis(Path(folder)) as redis,
        closing(Deployment(Path(folder), redis_url=redis.url)) as deployment,
        closing(Store(deployment.settings)) as store,
    ):
        book(store, count)
        (console := deployment.start("console")).await_ready()
        for user in (User("ana", "admin"), User("kim", "advertiser", "shop-7")):
            session = open_session(store, digest_of(add_key(store, user)), HOUR)
            print(f"{user.role}, with {count:,} campaigns: median and slowest, in ms")
            for name, times in measure(console.port, session).items():
                print(f"  {name:32}{1000 * statistics.median(times):6.0f}{1000 * max(times):7.0f}")


if __name__ == "__main__":
    main()
