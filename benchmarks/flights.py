"""A fortnight sold as flights, under each allocator, as a Markdown table."""

import argparse
from datetime import timedelta

from adalloc.formats.codecs import make_codec
from adalloc.local.synthetic.book import book_of_flights
from adalloc.local.synthetic.logs import FIRST_DAY, day_of_records
from adalloc.local.synthetic.market import Market
from adalloc.model.arrivals import Arrivals
from adalloc.model.campaign import Pacing
from adalloc.replay import replay


class Fortnight:
    def __init__(self, market: Market, days: int, history_days: int, pacing: Pacing = "even"):
        self._events, self._history = (
            _log(market, range(days)),
            _log(market, range(-history_days, 0)),
        )
        self._book = book_of_flights(market, FIRST_DAY, days, pacing)

    def results(self, *allocators: str) -> list[tuple[str, float, float, float]]:
        """Each one's name, its ratio, the share of the bookings missed, and its pacing error."""
        booked = sum(each.total_impressions or 0 for each in self._book)
        return [
            (run.allocator, run.ratio, run.shortfall_impressions / booked, run.pacing_error)
            for run in replay(self._book, self._events, self._history, allocators).runs
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--campaigns", type=int, default=60)
    parser.add_argument("--events", type=int, default=10_000, help="a day")
    parser.add_argument("--days", type=int, default=14)
    parser.add_argument("--history-days", type=int, default=21)
    parser.add_argument("--pacing", choices=["even", "frontloaded", "free"], default="even")
    parser.add_argument("--rough", action="store_true", help="news, outages, holidays and bursts")
    given = parser.parse_args()
    market = Market(given.seed, given.campaigns, given.events, weekly=True, rough=given.rough)
    fortnight = Fortnight(market, given.days, given.history_days, given.pacing)

    print("| Allocator | Of the optimum | Booked and not delivered | Pacing error |")
    print("|---|---|---|---|")
    for name, ratio, missed, error in fortnight.results("greedy", "weighted-balance", "adaptive"):
        print(f"| `{name}` | {ratio:.4f} | {missed:.2%} | {error:.3f} |")


def _log(market: Market, offsets: range) -> list[Arrivals]:
    days = (day_of_records(market, FIRST_DAY + timedelta(at), attrs=True) for at in offsets)
    return [make_codec().decode([each for part in day for each in part])[0] for day in days]


if __name__ == "__main__":
    main()
