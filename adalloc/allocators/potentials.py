"""Potentials: the bid that best lowers a bound on passing a limit or missing the optimum.

Devanur, Jain, Sivan and Wilkens' Algorithms 1 to 4. Each limit has a cost φ, which a win raises
and each passing request lowers. Each kind of profit has a reward ψ, which moves the other way. An
event goes to the largest value × ψ − Σ use × φ, if that is positive. `potential_inputs` says how
the four algorithms differ, and estimates what they need.

If traffic is drawn as forecast and no win takes more than γ = O(ε² / ln(n/ε)) of a limit or of the
optimum, Algorithms 1, 3 and 4 earn 1 − 2ε of their benchmark with probability 1 − ε (Theorem 3.2),
and Algorithm 2 earns 1 − O(ε) (Theorem 2.2).

With `fair`, each advertiser's value is a kind of profit, and the aim is the paper's max-min: to
raise the least share that any advertiser gets of what it could have had with no rivals.

The paper takes its inputs once. Here each new plan changes the size of later steps, and the notes
carry the potentials on from where they stand. Without a plan for the day it is Weighted-Balance.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Literal, NamedTuple

import numpy as np
from msgspec import Meta

from adalloc.allocators.award import BatchState, award, bids_of, fits, value_of
from adalloc.allocators.base import Allocator
from adalloc.allocators.day import TICKS, span_of, starts_within
from adalloc.allocators.exponential import price
from adalloc.allocators.potential_inputs import estimate, kinds_of
from adalloc.allocators.potential_tables import COLUMNS, FREE, PROFIT, stage_shares
from adalloc.allocators.weighted_balance import allocate_by_balance
from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Array, Floats, Ints
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import IMPRESSIONS, MONEY, UNITS
from adalloc.model.plan import Plan
from adalloc.model.plan_input import PlanInput

# Both bind only far outside the theorems' assumptions, and keep the notes exact in Redis.
_LONGEST_MOVE = 16.0  # of a logarithm, by one win
_FURTHEST = 2**50  # ticks


class _Rates(NamedTuple):
    """One period's constants. A log potential is start + gain × use − step × requests."""

    # By account, for its money, its wins and its kind of profit.
    start: Floats
    gain: Floats
    step: Ints  # in ticks; a kind's step is shared among its campaigns
    kind: Ints  # by account
    kind_step: Ints


@dataclass
class Potentials(Allocator):
    algorithm: Literal[1, 2, 3, 4] = 4
    epsilon: Annotated[float, Meta(ge=0.01, le=0.5)] = 0.05
    gamma: Annotated[float, Meta(ge=0, le=1)] = 0.0  # 0 leaves it to the trainer
    fair: bool = False

    name = "potentials"
    uses_plan = True

    @property
    def note_pages(self) -> int:  # type: ignore[override]
        """Each stage has its own, since workers could not agree on when to zero shared notes."""
        stages = len(stage_shares(self.epsilon)) - 1 if self.algorithm == 2 else 1
        return math.ceil(COLUMNS * stages / UNITS)

    def learn(self, plan_input: PlanInput, plan: Plan) -> dict[str, Array]:
        tables = estimate(plan_input, self.algorithm, self.epsilon, self.gamma, self.fair)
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
        self._rates = [
            _rates(kind, *(table[:, period].copy() for table in tables))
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
                continue
            notes = state.notes[:, COLUMNS * stage : COLUMNS * (stage + 1)]
            moved, by_kind = notes.copy(), np.zeros_like(rates.kind_step)
            np.add.at(by_kind, rates.kind, moved[:, PROFIT])
            _allocate(batch, state, rates, moved, by_kind, first, last)
            notes[:] = np.clip(moved - (last - first) * rates.step, -_FURTHEST, _FURTHEST)

    @property
    def _layout(self) -> Ints:
        """What a trainer and a worker must agree on for its tables to be of use."""
        return np.array([self.algorithm, self.fair, self.note_pages], np.int64)


def _rates(kind: Ints, start: Floats, gain: Floats, step: Floats) -> _Rates:
    """An account newer than the plan, NaN here, has no costs and its kind's or a median reward."""
    kinds, new = kind.max() + 1, np.isnan(start[:, PROFIT])
    for table, cost in ((start, FREE), (gain, 0.0)):
        of_kind = np.full(kinds, 0.0 if new.all() else np.median(table[~new, PROFIT]))
        of_kind[kind[~new]] = table[~new, PROFIT]
        table[new] = cost
        table[:, PROFIT] = of_kind[kind]
    ticks, kind_step = np.nan_to_num(step).astype(np.int64), np.zeros(kinds, np.int64)
    np.add.at(kind_step, kind, ticks[:, PROFIT])
    return _Rates(start, gain, ticks, kind, kind_step)


@compiled_in_place
def _allocate(
    batch: Batch,
    state: BatchState,
    rates: _Rates,
    moved: Ints,
    by_kind: Ints,
    first: int,
    last: int,
) -> None:
    """`moved` takes each win at once, and the caller takes off the steps of all the requests."""
    for event in range(first, last):
        requests = event - first + 1
        for bid in bids_of(batch, event):
            if not fits(batch, state, event, bid):
                continue
            campaign = batch.campaign[bid]
            kind = rates.kind[campaign]
            ticks = by_kind[kind] - requests * rates.kind_step[kind]
            reward = rates.start[campaign, PROFIT] + ticks / TICKS
            surplus = float(value_of(batch, state, bid))
            for account in (campaign, state.advertiser[campaign]):
                for unit, use in ((MONEY, batch.use[bid]), (IMPRESSIONS, 1)):
                    if account != NONE and rates.start[account, unit] > FREE:
                        ticks = moved[account, unit] - requests * rates.step[account, unit]
                        cost = rates.start[account, unit] + ticks / TICKS
                        surplus -= use * price(cost, reward)
            if surplus > 0:
                state.score[bid] = reward + math.log(surplus)
        won = award(batch, state, event)
        if won != NONE:
            _record(state, rates, moved, by_kind, batch.campaign[won], state.charged[event])


@compiled_in_place
def _record(
    state: BatchState, rates: _Rates, moved: Ints, by_kind: Ints, campaign: int, charge: int
) -> None:
    for account in (campaign, state.advertiser[campaign]):
        if account != NONE:
            moved[account, MONEY] += _in_ticks(rates.gain[account, MONEY] * charge)
            moved[account, IMPRESSIONS] += _in_ticks(rates.gain[account, IMPRESSIONS])
    fall = _in_ticks(rates.gain[campaign, PROFIT] * (charge + state.penalty[campaign]))
    moved[campaign, PROFIT] += fall
    by_kind[rates.kind[campaign]] += fall


@compiled_in_place
def _in_ticks(move: float) -> int:
    return round(max(-_LONGEST_MOVE, min(move, _LONGEST_MOVE)) * TICKS)
