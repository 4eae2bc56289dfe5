"""Each mechanism of `adaptive` switched off in turn, as a Markdown table.

The first row has the ratio to the optimum, and for flights the share of the bookings that was
missed. The others have the change from it, so a mechanism pays where the ratio falls or more is
missed.
"""

import argparse
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any
from unittest.mock import patch

import numpy as np
from flights import Fortnight
from ratios import DAYS, runs_of

from adalloc.local.synthetic.market import Market
from adalloc.model.plan import HORIZON
from adalloc.trainer.forecasting.levels import Levels
from adalloc.trainer.hedge import Surges


def _usual_levels(seen: Any, usual: Any, age: Any, _: Any) -> Levels:
    return Levels(1.0, np.ones(len(seen.weight)), np.zeros(len(seen.weight), bool), 0.0, 1 + age)


def _no_surges(plan_input: Any, supply: Any, so_far: Any, curve: Any, *_: Any) -> Surges:
    return Surges(np.zeros((len(curve), HORIZON + 1)), np.zeros(len(curve)))


# What stands in for a mechanism, and where.
MECHANISMS: dict[str, tuple[str, Any]] = {
    "Robust week": ("forecasting.week.robust_mean", lambda counts, *_: counts.mean(axis=1)),
    "Outages left out": (
        "forecasting.week._known",
        lambda history, bucket, _, until: (history.first_bucket <= bucket) & (bucket < until),
    ),
    "Today's levels": ("forecasting.forecast.levels_of", _usual_levels),
    "Moving bursts": ("forecasting.week._is_bursty", lambda seen, _: np.zeros(len(seen), bool)),
    "Caution over flights": ("flights.planning.caution", lambda _, price: 0 * price),
    "Caution within a day": ("hedge.caution", lambda _, price: 0 * price),
    "Share of a surge": ("layout.surges", _no_surges),
    "Arrears": ("layout.with_arrears", lambda curve, *_: curve),
    "Inertia of prices": ("planner._INERTIA", 0.0),
    "Insurance against a slump": ("planner._INSURANCE", 0.0),
    "Fallback on drift": ("drift.mix_distance", lambda *_: 0.0),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="MECHANISM", help="default: all")
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    workloads = _workloads(given.seed)

    print(f"| Switched off | {' | '.join(workloads)} |\n|---|" + "---|" * len(workloads))
    base = {}
    for name in ["Nothing", *(given.names or MECHANISMS)]:
        where, stand_in = MECHANISMS.get(name, (None, None))
        with patch(f"adalloc.trainer.{where}", stand_in) if where else nullcontext():
            found = {title: np.array(run()) for title, run in workloads.items()}
        sign = "+" if base else ""
        cells = [_cell(each - base.get(title, 0), sign) for title, each in found.items()]
        base = base or found
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def _workloads(seed: int) -> dict[str, Callable[[], tuple[float, ...]]]:
    market = Market(seed, campaigns=100, events=50_000)

    def day(name: str, pacing: Any) -> Callable[[], tuple[float, ...]]:
        return lambda: (runs_of(market, DAYS[name], pacing, "adaptive")[0].ratio,)

    def week(rough: bool) -> Callable[[], tuple[float, ...]]:
        fortnight = Fortnight(Market(seed, 30, 4000, weekly=True, rough=rough), 7, 14)
        return lambda: fortnight.results("adaptive")[0][1:3]

    return {
        "Like yesterday, even": day("Like yesterday", "even"),
        "Slump, free": day("Half the traffic lost at 13:00", "free"),
        "Other topics, even": day("Other topics in fashion", "even"),
        "Steady week": week(rough=False),
        "Rough week": week(rough=True),
    }


def _cell(figures: Any, sign: str) -> str:
    return f"{figures[0]:{sign}.4f}" + "".join(f", {each:{sign}.2%}" for each in figures[1:])


if __name__ == "__main__":
    main()
