"""A fortnight sold as flights, under each allocator, as a Markdown table."""

import argparse
import os
import time
from datetime import timedelta

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as in `adalloc train`

from adalloc.codecs import make_codec
from adalloc.model.arrivals import Arrivals
from adalloc.model.campaign import Pacing
from adalloc.replay import replay
from adalloc.synthetic.book import book_of_flights
from adalloc.synthetic.logs import FIRST_DAY, day_of_records
from adalloc.synthetic.market import Market

# The allocator, the pacing and the days of history.
RUNS: list[tuple[str, Pacing, int]] = [
    ("greedy", "even", 0),
    ("weighted-balance", "even", 0),
    ("adaptive", "even", 7),
    ("adaptive", "free", 7),
    ("adaptive", "even", 0),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--campaigns", type=int, default=60)
    parser.add_argument("--events", type=int, default=20_000, help="a day")
    parser.add_argument("--days", type=int, default=14)
    given = parser.parse_args()
    market = Market(given.seed, given.campaigns, given.events, weekly=True)
    events = _log(market, range(given.days))

    print(
        "| Allocator | History | Of the optimum | Booked and not delivered | Pacing error | CPU |"
    )
    print("|---" * 6 + "|")
    optimum = 0
    for allocator, pacing, known in RUNS:
        book = book_of_flights(market, FIRST_DAY, given.days, pacing)
        optimum = optimum or replay(book, events, allocators=["greedy"]).runs[0].optimum_micros or 1
        history = _log(market, range(-known, 0))
        replay(book, events[:1], history[-1:], [allocator], optimum=False)  # loads what it needs
        start = time.process_time()
        (run,) = replay(book, events, history, [allocator], optimum=False).runs
        seconds = time.process_time() - start
        missed = run.shortfall_impressions / sum(each.total_impressions or 0 for each in book)
        name = f"`{allocator}`" + f", {pacing}" * (allocator == "adaptive")
        print(
            f"| {name} | {f'{known} days' if known else 'None'} | {run.value_micros / optimum:.4f} "
            f"| {missed:.2%} | {run.pacing_error:.3f} | {seconds:.1f} s |",
            flush=True,
        )


def _log(market: Market, offsets: range) -> list[Arrivals]:
    days = (day_of_records(market, FIRST_DAY + timedelta(at), attrs=True) for at in offsets)
    return [make_codec().decode([each for part in day for each in part])[0] for day in days]


if __name__ == "__main__":
    main()
