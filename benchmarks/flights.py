"""A fortnight sold as flights, under each allocator, as a Markdown table."""

import argparse
from datetime import timedelta

from adalloc.codecs import make_codec
from adalloc.model.arrivals import Arrivals
from adalloc.replay import replay
from adalloc.synthetic.book import book_of_flights
from adalloc.synthetic.logs import FIRST_DAY, day_of_records
from adalloc.synthetic.market import Market


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--campaigns", type=int, default=60)
    parser.add_argument("--events", type=int, default=10_000, help="a day")
    parser.add_argument("--days", type=int, default=14)
    parser.add_argument("--history-days", type=int, default=7)
    parser.add_argument("--pacing", choices=["even", "frontloaded", "free"], default="even")
    given = parser.parse_args()
    market = Market(given.seed, given.campaigns, given.events, weekly=True)
    events = _log(market, range(given.days))
    history = _log(market, range(-given.history_days, 0))
    book = book_of_flights(market, FIRST_DAY, given.days, given.pacing)
    booked = sum(each.total_impressions or 0 for each in book)

    print("| Allocator | Of the optimum | Booked and not delivered | Pacing error |")
    print("|---|---|---|---|")
    for run in replay(book, events, history, ["greedy", "weighted-balance", "adaptive"]).runs:
        missed = run.shortfall_impressions / booked
        print(f"| `{run.allocator}` | {run.ratio:.4f} | {missed:.2%} | {run.pacing_error:.3f} |")


def _log(market: Market, offsets: range) -> list[Arrivals]:
    days = (day_of_records(market, FIRST_DAY + timedelta(at), attrs=True) for at in offsets)
    return [make_codec().decode([each for part in day for each in part])[0] for day in days]


if __name__ == "__main__":
    main()
