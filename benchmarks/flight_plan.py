"""One flight plan for a large book, from a week's sample: its CPU time and the peak memory."""

import argparse
import os
import resource
import sys
import time
from datetime import timedelta

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as in `adalloc train`

import numpy as np

from adalloc.engine.candidates import Candidates
from adalloc.local.synthetic.book import book_of_flights
from adalloc.local.synthetic.logs import FIRST_DAY, day_of_events
from adalloc.local.synthetic.market import Market
from adalloc.model.arrivals import Arrivals
from adalloc.model.catalog import Catalog
from adalloc.model.periods import day_start, to_millis
from adalloc.model.sample import DEFAULT_SAMPLE_SIZE
from adalloc.replay.sample import MemorySample
from adalloc.trainer.flights.forecast import forecast_flights
from adalloc.trainer.flights.planning import solve_flights
from adalloc.trainer.forecasting.forecast import Forecaster
from adalloc.trainer.forecasting.history import History


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--campaigns", type=int, default=5000)
    parser.add_argument("--days", type=int, default=90)
    parser.add_argument("--events", type=int, default=100_000, help="a day")
    parser.add_argument(
        "--bare", action="store_true", help="with no ranges or causes, as in replay"
    )
    given = parser.parse_args()
    _plan(Market(given.seed, 10, 500, weekly=True), 3)  # so that no timing includes compiling
    print(
        _plan(
            Market(given.seed, given.campaigns, given.events, weekly=True),
            given.days,
            not given.bare,
        )
    )
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    print(f"peak memory of the process: {peak / 1e6:,.0f} MB")


def _plan(market: Market, days: int, for_status: bool = True) -> str:
    catalog = Catalog(book_of_flights(market, FIRST_DAY, days))
    history = History(_last_week(market, Candidates(catalog)))
    start = time.process_time()
    traffic = Forecaster().forecast(history, catalog, day_start(FIRST_DAY, "UTC"))
    forecast = forecast_flights(catalog, traffic, np.ones(len(catalog.ids)))
    forecast_at = time.process_time()
    unused = np.zeros_like(catalog.limit)
    flights = solve_flights(forecast, unused, None, for_status=for_status)
    end = time.process_time()
    delivered = flights.projected.sum() / catalog.limit[catalog.resources].sum()
    return (
        f"{len(catalog.ids):,} campaigns, {days} days, {forecast.periods} periods, "
        f"{len(forecast.bids.price):,} bids: {end - start:.1f} s, of which the forecast took "
        f"{forecast_at - start:.1f}; {delivered:.2%} of what is booked is projected to be delivered"
    )


def _last_week(market: Market, candidates: Candidates) -> MemorySample:
    sample = MemorySample(DEFAULT_SAMPLE_SIZE)
    for days_ago in range(7, 0, -1):
        for events in day_of_events(market, FIRST_DAY - timedelta(days_ago), attrs=True):
            times = np.array([to_millis(event.ts) for event in events], np.int64)  # type: ignore[arg-type]
            sample.add(candidates.batch(Arrivals.of(events, times))[0], np.arange(len(events)))
    return sample


if __name__ == "__main__":
    main()
