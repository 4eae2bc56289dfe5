"""One contract and a filler, on days that their history does not foretell.

Each contract has room to be delivered. Prints the share of its goal that each missed.
"""

import json
from collections.abc import Callable, Iterable
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from adalloc.formats.codecs import make_codec
from adalloc.local.synthetic.logs import FIRST_DAY
from adalloc.model.arrays import Floats
from adalloc.model.arrivals import Arrivals
from adalloc.model.campaign import Campaign
from adalloc.model.periods import HOUR, day_start
from adalloc.replay import replay


class Case(NamedTuple):
    goal: int
    days: int
    hours: Floats  # of each event that the contract may win, from its start; the history's are < 0


def cases(seed: int) -> dict[str, Case]:
    rng = np.random.default_rng(seed)

    def steady(first_day: int, last_day: int, rate: Callable[[int], float]) -> Floats:
        hours = np.arange(24 * first_day, 24 * last_day)
        hours = np.repeat(hours, rng.poisson([rate(hour) for hour in hours]))
        return hours + rng.random(len(hours))

    def sends(hours: Iterable[float], events: int, minutes: float) -> Floats:
        return np.concatenate([at + rng.exponential(minutes / 180, events) for at in hours])

    def odd(days: Iterable[int], factor: float) -> Callable[[int], float]:
        return lambda hour: 40 * (factor if hour // 24 in days else 1)

    daily = -24 * np.arange(1, 8)
    evening = np.append(steady(-7, 1, lambda _: 170), sends([*daily + 20, 8], 2500, 60))
    holidays = steady(-21, 6, odd((-10, -9, -8, 3, 4, 5), 0.6))
    return {
        "A daily send, early and smaller": Case(
            1500, 1, np.append(sends(daily + 10, 4000, 90), sends([7], 2500, 90))
        ),
        "A push of three minutes": Case(1200, 1, sends([*daily + 12, 12.1], 2400, 3)),
        "An evening's burst, in the morning": Case(4500, 1, evening),
        "A weekly send, two days early": Case(1500, 3, sends([-110, -278, -446, 10], 4000, 90)),
        "Two viral days in the only week": Case(2300, 3, steady(-7, 3, odd((-6, -5), 8))),
        "One viral day, a week ago": Case(
            850, 1, steady(-21, 1, lambda h: 40 + 400 * (-150 <= h < -146))
        ),
        "A feed that was down yesterday": Case(
            850, 1, steady(-1, 1, lambda h: 40 * (h not in range(-20, -8)))
        ),
        "A second holiday": Case(4300, 6, holidays),
    }


def missed(case: Case) -> float:
    contract = Campaign(
        id="contract",
        total_impressions=case.goal,
        penalty_cpm_micros=5_000_000,
        start=FIRST_DAY,
        end=FIRST_DAY + timedelta(case.days - 1),
    )
    hours = np.sort(case.hours)
    # The rest of the site is steady.
    others = np.arange(hours[0] // 24 * 24, 24 * case.days, 0.1)
    events = [(at, {"contract": 0.005, "filler": 0.001}) for at in hours.tolist()]
    events = sorted(
        events + [(at, {"filler": 0.001}) for at in others.tolist()], key=lambda e: e[0]
    )
    history, log = (_log(e for e in events if (e[0] >= 0) == is_log) for is_log in (False, True))
    (run,) = replay([contract, Campaign(id="filler")], log, history).runs
    return 1 - next(each.impressions for each in run.campaigns if each.id == "contract") / case.goal


def _log(events: Iterable[tuple[float, dict[str, float]]]) -> list[Arrivals]:
    dawn = day_start(FIRST_DAY, "UTC")
    records = (
        {"id": str(at), "ts": (dawn + at * HOUR) / 1000, "bids": bids} for at, bids in events
    )
    return [make_codec().decode([json.dumps(record).encode() for record in records])[0]]


if __name__ == "__main__":
    for name, case in cases(seed=1).items():
        print(f"{name}: {missed(case):.1%}", flush=True)
