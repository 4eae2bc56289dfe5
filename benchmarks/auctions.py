"""Pacing in second-price auctions: adalloc against throttling and dual mirror descent.

    python benchmarks/auctions.py

Every campaign of a generated market bids for impressions with a daily budget, and all are paced by
the same rule. Each rule has seen the day before. For each kind of day, a rival gets its best
tuning on the very days that are scored: once for the bidders' value, and once for liquid welfare.
adalloc runs with its defaults.
"""

import argparse
from datetime import timedelta

import numpy as np
from rig.pacers import TUNINGS, Day, in_equilibrium, paced

from adalloc.allocators import make_allocator
from adalloc.formats.codecs import make_codec
from adalloc.local.synthetic.logs import FIRST_DAY, day_of_records
from adalloc.local.synthetic.market import Market
from adalloc.model.arrays import starts_of
from adalloc.model.campaign import Campaign
from adalloc.model.periods import DAY, MINUTE
from adalloc.replay import replay

YESTERDAY = FIRST_DAY - timedelta(1)
CHANGES = "none", "slump", "spike", "shift"


class Trial:
    """One market's day, and what hindsight and adalloc make of it."""

    def __init__(self, market, change):
        budgets = [
            each.daily_budget_micros or each.daily_impressions * each.cpm_micros // 1000
            for each in market.campaigns()
        ]
        booked = [
            Campaign(id=name, pricing="auction", daily_budget_micros=budget)
            for name, budget in zip(market.ids, budgets, strict=True)
        ]
        days = (YESTERDAY, "none"), (FIRST_DAY, change)
        self.yesterday, self.today = (_as_arrays(market.day(*each), budgets) for each in days)
        history, events = (_as_log(day_of_records(market, *each)) for each in days)
        (run,) = replay(booked, events, history).runs
        self.ours = np.array([(c.spend_micros, c.worth_micros) for c in run.campaigns]).T
        self._best_welfare, self._equilibrium = run.optimum_micros, in_equilibrium(self.today)

    def shares(self, spend, value):
        """Of the best liquid welfare; and of the equilibrium's revenue, value and worst value."""
        assert (spend <= self.today.budget + 1e-6).all()
        their_spend, their_value = self._equilibrium
        return (
            np.minimum(value, self.today.budget).sum() / self._best_welfare,
            spend.sum() / their_spend.sum(),
            value.sum() / their_value.sum(),
            ((value + 1) / (their_value + 1)).min(),
        )

    def shares_under(self, tuning):
        return self.shares(*paced(self.yesterday, self.today, tuning))


def _as_log(parts):
    codec = make_codec()
    return (codec.decode(records)[0] for records in parts if records)


def _as_arrays(visits, budgets):
    columns = zip(*((v.time, np.diff(v.starts), v.campaign, v.price) for v in visits), strict=True)
    time, sizes, bidder, value = map(np.concatenate, columns)
    return Day(
        minute=time % DAY // MINUTE,
        starts=starts_of(sizes),
        bidder=bidder,
        value=value.astype(float),
        budget=np.array(budgets, float),
        reserve=float(make_allocator("adaptive").reserve_micros),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--events", type=int, default=50_000)
    parser.add_argument("--campaigns", type=int, default=50)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--changes", nargs="+", choices=CHANGES, default=CHANGES)
    options = parser.parse_args()
    print("| Day | Pacing | Liquid welfare | Revenue | Bidders' value | Worst bidder | Tuning |")
    for change in options.changes:
        markets = (Market(seed, options.campaigns, options.events) for seed in range(options.seeds))
        trials = [Trial(market, change) for market in markets]
        rows = {"adalloc": (np.mean([t.shares(*t.ours) for t in trials], axis=0), "")}
        for name, tunings in TUNINGS.items():
            shares = np.mean([list(map(t.shares_under, tunings)) for t in trials], axis=0)
            for aim, column in (("value", 2), ("welfare", 0)):
                best = shares[:, column].argmax()
                rows[f"{name}, for {aim}"] = shares[best], tunings[best]
        for name, (shares, tuning) in rows.items():
            cells = change, name, *(f"{each:.1%}" for each in shares), str(tuning)
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
