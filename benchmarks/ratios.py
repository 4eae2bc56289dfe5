"""`adaptive` beside the rules that need no plan, on generated days, as a Markdown table.

Each figure is the value earned over the offline optimum of the same day.
"""

import argparse
from collections.abc import Iterator
from contextlib import nullcontext
from datetime import date, timedelta
from typing import NamedTuple
from unittest.mock import patch

from adalloc.formats.codecs import make_codec
from adalloc.local.synthetic.logs import FIRST_DAY, day_of_records
from adalloc.local.synthetic.market import Change, Market
from adalloc.model.arrivals import Arrivals
from adalloc.model.campaign import Pacing
from adalloc.model.periods import FOREVER
from adalloc.replay import replay
from adalloc.replay.results import RunResult

HEADINGS = (
    *("Day", "`greedy`", "`weighted-balance`", "`adaptive`, free", "`adaptive`, even"),
    "Pacing error, even",
)


class Day(NamedTuple):
    change: Change = "none"
    has_history: bool = True
    trainer_stops: bool = False


DAYS = {
    "Like yesterday": Day(),
    "No history": Day(has_history=False),
    "Half the traffic lost at 13:00": Day("slump"),
    "A fivefold spike": Day("spike"),
    "Other topics in fashion": Day("shift"),
    "Trainer stopped at midnight": Day(trainer_stops=True),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--campaigns", type=int, default=200)
    parser.add_argument("--events", type=int, default=200_000, help="a day")
    given = parser.parse_args()
    market = Market(given.seed, given.campaigns, given.events)

    print(f"| {' | '.join(HEADINGS)} |\n|" + "---|" * len(HEADINGS))
    for name, day in DAYS.items():
        runs = runs_of(market, day, "free", "greedy", "weighted-balance", "adaptive")
        runs += runs_of(market, day, "even", "adaptive")
        ratios = " | ".join(f"{run.ratio:.4f}" for run in runs)
        print(f"| {name} | {ratios} | {runs[-1].pacing_error:.3f} |", flush=True)


def runs_of(market: Market, day: Day, pacing: Pacing, *allocators: str) -> list[RunResult]:
    history = _log(market, FIRST_DAY - timedelta(1), "none") if day.has_history else ()
    never_again = patch("adalloc.replay.training.next_training", return_value=FOREVER)
    with never_again if day.trainer_stops else nullcontext():
        events = _log(market, FIRST_DAY, day.change)
        return replay(market.campaigns(pacing), events, history, allocators).runs


def _log(market: Market, day: date, change: Change) -> Iterator[Arrivals]:
    return (make_codec().decode(records)[0] for records in day_of_records(market, day, change))


if __name__ == "__main__":
    main()
