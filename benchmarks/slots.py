"""The share of the optimum that allocators earn when requests have several slots.

    python benchmarks/slots.py

Twenty campaigns, a third of them contracts and half of them with rivals, bid on a made-up day of
requests. All pace freely, and the mix of sections turns through the day, so a good plan matters.
The day before is the history.
"""

import argparse
import json
import random
from collections.abc import Iterator

from adalloc.formats.codecs import make_codec
from adalloc.model.arrivals import Arrivals
from adalloc.model.campaign import Campaign, Targeting
from adalloc.replay import replay

MIDNIGHT, DAY = 1_772_582_400, 86_400
SECTIONS = "abcdef"
MIXES = {"1": [1], "3": [3], "1 to 8": range(1, 9)}


def campaigns_for(requests: int, slots: float, chance: random.Random) -> list[Campaign]:
    """Together they ask for about as much as there is, and none for more than it could win."""
    campaigns = []
    for at in range(20):
        sections = chance.sample(SECTIONS, chance.randint(1, 4))
        cpm, rivals = chance.randint(10, 80) * 100_000, at < 10
        most = requests * len(sections) / len(SECTIONS) / (2 if rivals else 1)
        wins = round(most * min(0.9, chance.uniform(0.1, 0.4) * slots))
        wins *= 1 if at % 3 == 0 else chance.choice([1, 1, 10])  # some never run out
        cpm //= 3 if at % 3 == 0 else 1
        contract = {"daily_impressions": wins, "penalty_cpm_micros": 8 * cpm}
        fields: dict[str, object]
        fields = contract if at % 3 == 0 else {"daily_budget_micros": wins * cpm // 1000}
        fields |= {"id": f"c{at}", "cpm_micros": cpm, "pacing": "free"}
        fields |= {"exclusion": [f"x{at // 2}"]} if rivals else {}
        targeting = Targeting(include={"section": tuple(sections)})
        campaigns.append(Campaign.model_validate(fields | {"targeting": targeting}))
    return campaigns


def log_of(day: int, requests: int, mix: str, chance: random.Random) -> Iterator[Arrivals]:
    seconds = sorted(chance.uniform(0, DAY) for _ in range(requests))
    events = [
        {
            "id": f"{day}.{at}",
            "ts": MIDNIGHT + day * DAY + int(second),
            "slots": chance.choice(MIXES[mix]),
            "attrs": {"section": SECTIONS[round(6 * second / DAY + chance.gauss(0, 1.5)) % 6]},
        }
        for at, second in enumerate(seconds)
    ]
    yield make_codec().decode([json.dumps(each).encode() for each in events])[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=20_000)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--allocators", nargs="+", default=["adaptive", "greedy"])
    options = parser.parse_args()
    for mix, counts in MIXES.items():
        for seed in range(options.seeds):
            chance = random.Random(seed)
            campaigns = campaigns_for(options.requests, sum(counts) / len(counts), chance)
            history, events = (log_of(day, options.requests, mix, chance) for day in (-1, 0))
            runs = replay(campaigns, events, history, options.allocators).runs
            figures = (
                f"{r.allocator} {r.ratio:.4f}, short {r.shortfall_impressions}" for r in runs
            )
            print(f"slots {mix}, seed {seed}: {'; '.join(figures)}", flush=True)


if __name__ == "__main__":
    main()
