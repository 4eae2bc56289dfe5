"""A bidder's day: how much of their goals and budgets campaigns reach when most bids lose.

    python benchmarks/bidder.py

Every request is a bid request, so every win is a hold. A share of the bids win their auctions and
are reported two seconds later. No loss is reported, so the other holds expire. The day before is
the history of the traffic, and says nothing of the win rate. The campaigns have each kind of
billing and limit, and together ask for about two thirds of what could be won.
"""

import argparse
import json
import math
import random
from collections.abc import Iterator
from typing import NamedTuple

from adalloc.formats.codecs import make_codec
from adalloc.model.arrivals import Arrivals
from adalloc.model.campaign import Campaign
from adalloc.replay import replay

MIDNIGHT, DAY = 1_772_582_400, 86_400
CLICK_RATE = 0.1  # of the ads that are shown: high, so that a day has enough clicks to judge by
CHUNK = 20_000


class Day(NamedTuple):
    reached: dict[str, float]  # by campaign, the share of its goal or budget
    by_noon: dict[str, float]  # the share of its bids that it had made
    unbilled: float  # as a share of the revenue
    unserved: dict[str, int]


def campaigns_for(impressions: float) -> list[Campaign]:
    each = round(impressions / 7)
    shared = {"advertiser": "acme", "advertiser_daily_budget_micros": 3000 * each}
    book = [
        {"id": "goal", "cpm_micros": 4_000_000, "daily_impressions": each},
        {"id": "budget", "cpm_micros": 2_000_000, "daily_budget_micros": 2000 * each},
        {"id": "shared", "cpm_micros": 3_000_000, "billing": "impression", **shared},
        {"id": "capped", "cpm_micros": 5_000_000, "daily_impressions": each, "frequency_cap": 2},
        {"id": "clicks", "cpc_micros": 30_000, "daily_budget_micros": 30_000 * (each // 15)},
    ]
    return list(map(Campaign.model_validate, book))


def log_of(day: int, requests: int, win_rate: float, seed: int) -> Iterator[Arrivals]:
    """Traffic is three times as heavy at noon as at midnight. A user comes for about one win."""
    chance, codec = random.Random(f"{seed} {day}"), make_codec()
    weights = [2 - math.cos(2 * math.pi * second / DAY) for second in range(DAY)]
    seconds = sorted(chance.choices(range(DAY), weights, k=requests))
    for first in range(0, requests, CHUNK):
        records = []
        for at, second in enumerate(seconds[first : first + CHUNK], first):
            name, wins = f"{day}.{at}", chance.random() < win_rate
            clicked = ["clicks"] * (wins and chance.random() < CLICK_RATE)
            event = {
                "id": name,
                "ts": MIDNIGHT + day * DAY + second,
                "user": f"u{chance.randrange(round(requests * win_rate))}",
                "floor": 0.0005,
                "terms": {"request": name, "hold": True},
                "outcome": {"shown": wins, "after": 2, "clicked": clicked} if day == 0 else None,
            }
            records.append(json.dumps(event).encode())
        yield codec.decode(records)[0]


def day_of(win_rate: float, requests: int, seed: int = 0) -> Day:
    campaigns = campaigns_for(requests * win_rate)
    by_noon = dict.fromkeys((each.id for each in campaigns), 0)
    bids = dict(by_noon)

    def count(_place, _run, part, outcome) -> None:  # type: ignore[no-untyped-def]
        is_early = part.batch.time < (MIDNIGHT + DAY // 2) * 1000
        for at, each in enumerate(campaigns):
            bids[each.id] += int((outcome.campaign == at).sum())
            by_noon[each.id] += int((outcome.campaign[is_early] == at).sum())

    logs = (log_of(day, requests, win_rate, seed) for day in (0, -1))
    (run,) = replay(campaigns, *logs, optimum=False, watchers=[count]).runs
    reached = {}
    for campaign, result in zip(campaigns, run.campaigns, strict=True):
        budget = campaign.daily_budget_micros or campaign.advertiser_daily_budget_micros
        goal = budget or campaign.daily_impressions or 0
        reached[campaign.id] = (result.spend_micros if budget else result.impressions) / goal
    early = {name: by_noon[name] / max(made, 1) for name, made in bids.items()}
    return Day(reached, early, run.unbilled_micros / max(run.revenue_micros, 1), run.unserved)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=1_000_000, help="in the day")
    parser.add_argument("--win-rates", type=float, nargs="+", default=[0.01, 0.05, 0.5])
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    for rate in given.win_rates:
        day = day_of(rate, given.requests, given.seed)
        reached = ", ".join(f"{name} {share:.1%}" for name, share in day.reached.items())
        pace = f"{min(day.by_noon.values()):.0%} to {max(day.by_noon.values()):.0%}"
        print(f"{rate:.1%} win: {reached}; {pace} of bids by noon; {day.unbilled:.2%} unbilled")
        print(f"  unserved: {day.unserved}", flush=True)


if __name__ == "__main__":
    main()
