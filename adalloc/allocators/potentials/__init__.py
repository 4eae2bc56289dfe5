"""Potentials: the bid that best lowers a bound on passing a limit or missing the optimum.

Source: Devanur, Jain, Sivan and Wilkens, Algorithms 1 to 4. Each limit has a cost φ, which a win
raises and each passing request lowers. Each kind of profit has a reward ψ, which moves the other
way. An event goes to the largest value × ψ − Σ use × φ, if that is positive: `rule` is
that loop. `inputs` says how the four algorithms differ, and estimates what they need.

Guarantee. If traffic is drawn as forecast and no win takes more than γ = O(ε² / ln(n/ε)) of a limit
or of the optimum, Algorithms 1, 3 and 4 earn 1 − 2ε of their benchmark with probability 1 − ε
(Theorem 3.2). Algorithm 2 earns 1 − O(ε) of any constant mix of traffic (Theorem 2.2). With `fair`,
each advertiser's value is a kind of profit, and the aim is the paper's max-min: to raise the least
share that any advertiser gets of what it could have had with no rivals.

Departures.
- With larger wins, the printed potentials jump so far with each that bids are hardly compared. The
  trainer then warns, and unless `gamma` is given it starts those of Algorithms 1, 3 and 4 at the
  forecast's dual prices, with short steps. That is measured, not proved.
- Weighted-Balance sells the `leftovers` to campaigns whose only limits are daily budgets. The
  printed potentials do not see these sales, so they can only add to what such a campaign pays.
- The paper takes its inputs once. Here each new plan changes the size of later steps, and the notes
  carry the potentials on from where they stand. Without a plan for the day it is Weighted-Balance.
"""

import logging
import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from adalloc.allocators.award import BatchState
from adalloc.allocators.base import Allocator
from adalloc.allocators.day import span_of, starts_within
from adalloc.allocators.potentials.rule import (
    PotentialRates,
    allocate_by_potentials,
    sell_leftovers,
)
from adalloc.allocators.potentials.tables import COLUMNS, FREE, PROFIT, stage_shares
from adalloc.allocators.weighted_balance import allocate_by_balance
from adalloc.model.arrays import Array, Flags, Floats, Ints
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import DAILY_MONEY, UNITS
from adalloc.model.money import NO_LIMIT
from adalloc.model.periods import DAY
from adalloc.model.plan import Plan
from adalloc.model.plan_input import PlanInput

log = logging.getLogger(__name__)

_FURTHEST = 2**50  # ticks; it binds only far outside the theorems, and keeps notes exact in Redis

_OUTSIDE = (
    "potentials has no guarantee in this market: one win is up to %.3g%% of a limit or of the "
    "optimum, and the proof allows %.2g%% at epsilon=%g; %s"
)
_FROM_PRICES = "starting from the forecast's dual prices instead"
_AS_PRINTED = "expect more from algorithm=4 with no gamma"


@dataclass
class Potentials(Allocator):
    algorithm: Literal[1, 2, 3, 4] = 4
    epsilon: Annotated[float, Meta(ge=0.01, le=0.5)] = 0.05
    gamma: Annotated[float, Meta(ge=0, le=1)] = 0.0  # 0 leaves it to the trainer
    fair: bool = False
    leftovers: bool = True

    name = "potentials"
    uses_plan = reads_every_account = True
    _warned_on = NONE  # a day

    @property
    def note_pages(self) -> int:  # type: ignore[override]
        """Each stage has its own, since workers could not agree on when to zero shared notes."""
        stages = len(stage_shares(self.epsilon)) - 1 if self.algorithm == 2 else 1
        return math.ceil(COLUMNS * stages / UNITS)

    def learn(self, plan_input: PlanInput, plan: Plan) -> dict[str, Array]:
        # Imported here because only the trainer needs SciPy.
        from adalloc.allocators.potentials.inputs import estimate, estimate_in_stages

        kind = kinds_of(plan_input.catalog, self.fair)
        if self.algorithm == 2:
            tables, size = estimate_in_stages(plan_input, kind, self.epsilon, self.gamma)
        else:
            tables, size = estimate(plan_input, kind, self.algorithm, self.epsilon, self.gamma)
        if size.found > size.allowed and self._warned_on != plan_input.now // DAY:
            self._warned_on = plan_input.now // DAY
            outcome = _AS_PRINTED if tables.printed.all() else _FROM_PRICES
            log.warning(_OUTSIDE, 100 * size.found, 100 * size.allowed, self.epsilon, outcome)
        return {**tables._asdict(), "layout": self._layout}

    def can_use(self, plan: Plan) -> bool:
        return super().can_use(plan) and np.array_equal(plan.learned["layout"], self._layout)

    def prepare(self, catalog: Catalog, plan: Plan | None) -> None:
        self._span = range(0)
        if plan is None or not self.can_use(plan):
            return
        self._span = span_of(plan, catalog)
        self._edges, self._stages = plan.learned["edges"], plan.learned["stage"]
        tables = [
            plan.learned_by_account(name, catalog, np.nan) for name in ("start", "gain", "step")
        ]
        kind = kinds_of(catalog, self.fair)
        self._takes_leftovers = _only_daily_budgets(catalog) & self.leftovers
        printed = bool(np.all(plan.learned.get("printed", True)))  # older plans all are
        self._rates = [
            PotentialRates(
                *_constants(kind, *(table[:, period].copy() for table in tables)),
                self._takes_leftovers,
                printed,
            )
            for period in range(len(self._stages) if self._span else 0)
        ]

    def allocate(self, batch: Batch, state: BatchState) -> None:
        if not starts_within(batch, self._span):
            allocate_by_balance(batch, state)
            return
        period = np.searchsorted(self._edges, state.pace, "right")
        cuts = np.flatnonzero(np.diff(period, prepend=NONE, append=NONE)).tolist()
        for first, last in pairwise(cuts):
            stage, rates = self._stages[period[first]], self._rates[period[first]]
            if stage == NONE:  # Algorithm 2 only watches its first requests
                sell_leftovers(batch, state, self._takes_leftovers, (first, last))
                continue
            notes = state.notes[:, COLUMNS * stage : COLUMNS * (stage + 1)]
            moved, by_kind = notes.copy(), np.zeros_like(rates.kind_step)
            np.add.at(by_kind, rates.kind, moved[:, PROFIT])
            allocate_by_potentials(batch, state, rates, moved, by_kind, (first, last))
            notes[:] = np.clip(moved - (last - first) * rates.step, -_FURTHEST, _FURTHEST)

    @property
    def _layout(self) -> Ints:
        """What a trainer and a worker must agree on for its tables to be of use."""
        return np.array([self.algorithm, self.fair, self.note_pages], np.int64)


def kinds_of(catalog: Catalog, fair: bool) -> Ints:
    """By account: its kind of profit. A campaign with no advertiser stands for itself."""
    owner = np.arange(len(catalog.accounts))
    shared = np.flatnonzero(catalog.advertiser != NONE)
    owner[shared] = catalog.advertiser[shared]
    return np.unique(owner * fair, return_inverse=True)[1]


def _only_daily_budgets(catalog: Catalog) -> Flags:
    """By campaign. A cheap leftover would use up an impression, or a later day's money."""
    others = np.delete(catalog.limit, DAILY_MONEY, axis=1)
    free = np.append((others == NO_LIMIT).all(axis=1) & (catalog.limit[:, DAILY_MONEY] > 0), True)
    return np.asarray(free[: len(catalog.ids)] & free[catalog.advertiser])


def _constants(
    kind: Ints, start: Floats, gain: Floats, step: Floats
) -> tuple[Floats, Floats, Ints, Ints, Ints]:
    """An account newer than the plan, NaN here, has no costs and its kind's or a median reward."""
    kinds, new = kind.max() + 1, np.isnan(start[:, PROFIT])
    for table, cost in ((start, FREE), (gain, 0.0)):
        of_kind = np.full(kinds, 0.0 if new.all() else np.median(table[~new, PROFIT]))
        of_kind[kind[~new]] = table[~new, PROFIT]
        table[new] = cost
        table[:, PROFIT] = of_kind[kind]
    ticks, kind_step = np.nan_to_num(step).astype(np.int64), np.zeros(kinds, np.int64)
    np.add.at(kind_step, kind, ticks[:, PROFIT])
    return start, gain, ticks, kind, kind_step
