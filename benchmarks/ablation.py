"""Each mechanism of `adaptive` switched off in turn, as a Markdown table.

The first row has the ratio to the optimum, with the pacing error of an even day or the share of a
week's bookings that was missed; for the odd days, the mean share of a goal that was delivered. The
others have the change from it, so a mechanism pays where the first falls or the second rises.
"""

import argparse
import json
from collections.abc import Callable
from contextlib import ExitStack
from datetime import timedelta
from typing import Any
from unittest.mock import patch

import numpy as np
from flights import Fortnight
from odd_days import cases, missed
from ratios import DAYS, runs_of

from adalloc.formats.codecs import make_codec
from adalloc.local.synthetic.logs import FIRST_DAY
from adalloc.local.synthetic.market import Market
from adalloc.model.arrivals import Arrivals
from adalloc.model.campaign import Campaign
from adalloc.model.periods import DAY, day_start
from adalloc.replay import replay
from adalloc.trainer.forecasting.forecast import Levels


def _usual_levels(seen: Any, usual: Any, age: Any, _: Any) -> Levels:
    return Levels(np.ones(len(seen.weight)), np.zeros(len(seen.weight), bool), 0.0, 1 + age)


# Each place where a mechanism is, and what stands in for it there.
MECHANISMS: dict[str, tuple[Any, ...]] = {
    "Robust week": (
        *("forecasting.week.robust_mean", lambda counts, *_: counts.mean(axis=1)),
        *("forecasting.week._without_records", lambda days: days.weight),
    ),
    "Outages left out": (
        "forecasting.week._known",
        lambda history, bucket, _, until: (history.first_bucket <= bucket) & (bucket < until),
    ),
    "Today's levels": ("forecasting.forecast.levels_of", _usual_levels),
    "Moving bursts": ("forecasting.week._is_bursty", lambda seen, _: np.zeros(len(seen), bool)),
    "Only proven weekdays": ("forecasting.week._proven", lambda volume, *_: 1 + 0 * volume),
    "Caution over flights": ("flights.planning.counted_on", lambda _: np.zeros(1)),
    "Caution within a day": ("pricing.share_at_risk", lambda given, *_: 0.0 * given.due_today),
    "Share of a surge": ("curves.SIGMAS", 1e9),
    "Arrears": ("curves.Curves.add_arrears", lambda *_: None),
    "Inertia of prices": ("planner._INERTIA", 0.0),
    "Insurance against a slump": ("planner._INSURANCE", 0.0),
    "Fallback on drift": ("drift.mix_distance", lambda *_: 0.0),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="MECHANISM", help="default: all")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--events", type=int, default=50_000, help="in a day of daily budgets")
    given = parser.parse_args()
    workloads = _workloads(given.seed, given.events)

    print(f"| Switched off | {' | '.join(workloads)} |\n|---|" + "---|" * len(workloads))
    base = {}
    for name in ["Nothing", *(given.names or MECHANISMS)]:
        places = MECHANISMS[name] if base else ()
        with ExitStack() as patches:
            for where, stand_in in zip(places[::2], places[1::2], strict=True):
                patches.enter_context(patch(f"adalloc.trainer.{where}", stand_in))
            found = {title: np.array(run()) for title, run in workloads.items()}
        sign = "+" if base else ""
        cells = [_cell(each - base.get(title, 0), sign) for title, each in found.items()]
        base = base or found
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def _workloads(seed: int, events: int) -> dict[str, Callable[[], tuple[float, ...]]]:
    def day(name: str, pacing: Any, scale: int = 1) -> Callable[[], tuple[float, ...]]:
        market = Market(seed, campaigns=100, events=scale * events)

        def figures() -> tuple[float, ...]:
            (run,) = runs_of(market, DAYS[name], pacing, "adaptive")
            return (run.ratio, run.pacing_error) if pacing == "even" else (run.ratio,)

        return figures

    def week(rough: bool) -> Callable[[], tuple[float, ...]]:
        fortnight = Fortnight(Market(seed, 30, 4000, weekly=True, rough=rough), 7, 14)
        return lambda: fortnight.results("adaptive")[0][1:3]

    return {
        # So large that the trainer sees only a sample of it.
        "Like yesterday, even": day("Like yesterday", "even", scale=4),
        "Slump, free": day("Half the traffic lost at 13:00", "free"),
        "Other topics, even": day("Other topics in fashion", "even"),
        "Misleading day": _misleading_day,
        "Steady week": week(rough=False),
        "Rough week": week(rough=True),
        "Odd days": lambda: (1 - np.mean([missed(case) for case in cases(seed).values()]),),
    }


def _misleading_day(campaigns: int = 30, each: int = 400) -> tuple[float, ...]:
    """Bidders drop out one by one, and yesterday they did so in the opposite order."""
    names = [f"c{at}" for at in range(campaigns)]

    def day(number: int, order: list[str]) -> list[Arrivals]:
        dawn, events = day_start(FIRST_DAY + timedelta(number), "UTC"), campaigns * each
        records = (
            {"id": f"{number}-{at}", "ts": (dawn + at * DAY // events) / 1000}
            | {"bids": dict.fromkeys(order[at // each :], 0.001)}
            for at in range(events)
        )
        return [make_codec().decode([json.dumps(record).encode() for record in records])[0]]

    book = [Campaign(id=name, daily_budget_micros=1000 * each, pacing="free") for name in names]
    return (replay(book, day(0, names), day(-1, names[::-1])).runs[0].ratio,)


def _cell(figures: Any, sign: str) -> str:
    return f"{figures[0]:{sign}.4f}" + "".join(f", {each:{sign}.2%}" for each in figures[1:])


if __name__ == "__main__":
    main()
