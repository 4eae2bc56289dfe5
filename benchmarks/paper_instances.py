"""The papers' instances as one day of traffic, with a way to serve them and their exact optima.

Bids are a matrix of micros, a row for each event and a column for each campaign, with 0 for no bid.
`papers.py` and the allocators' tests share these.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from adalloc.allocators.base import Allocator
from adalloc.engine.candidates import Candidates
from adalloc.engine.decide import Engine, Outcome
from adalloc.engine.frequency import caps_of
from adalloc.model.arrays import Array, Floats, Ints, starts_of
from adalloc.model.arrivals import Events
from adalloc.model.batch import Batch
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.ledger import Ledger
from adalloc.model.money import NO_LIMIT
from adalloc.model.periods import DAY
from adalloc.model.plan import HORIZON, Plan
from adalloc.model.plan_input import PlanInput

MIDNIGHT = 20_516 * DAY  # 2026-03-04
UNIT = 1000  # micros in a bid of weight 1

Rng = np.random.Generator


class Instance(NamedTuple):
    bids: Ints
    budgets: Ints

    @property
    def catalog(self) -> Catalog:
        limits = enumerate(self.budgets.tolist())
        return Catalog([Campaign(id=f"c{at}", daily_budget_micros=limit) for at, limit in limits])

    def shuffled(self, rng: Rng) -> "Instance":
        return self._replace(bids=rng.permutation(self.bids))

    def earned_by(self, allocator: Allocator, plan: Plan | None = None, **batch: Any) -> int:
        return int(serve(allocator, self.catalog, batch_of(self.bids, **batch), plan).charge.sum())

    def optimum(self, counts: Array | None = None) -> float:
        """The fractional optimum, if each row came so many times."""
        rows, inverse = np.unique(self.bids, axis=0, return_inverse=True)
        counts = np.bincount(inverse.ravel(), counts)
        return float((Instance(rows, self.budgets).best_shares(counts) * rows).sum())

    def best_shares(self, counts: Array) -> Floats:
        """How many of each row go to each campaign in a fractional optimum, by HiGHS."""
        event, campaign = np.nonzero(self.bids)
        price, variable = self.bids[event, campaign] / UNIT, np.arange(len(event))
        supply = sparse.csr_array(
            (np.ones(len(event)), (event, variable)), (len(counts), len(event))
        )
        spend = sparse.csr_array((price, (campaign, variable)), (len(self.budgets), len(event)))
        limits = np.concatenate([counts, self.budgets / UNIT])
        shares = np.zeros(self.bids.shape)
        shares[event, campaign] = linprog(-price, sparse.vstack([supply, spend]), limits).x
        return shares


def upper_triangle(campaigns: int, each: int) -> Instance:
    """Each round of events is open to one campaign fewer. Ties go to the ones that stay longest."""
    rounds = np.tri(campaigns, dtype=np.int64)[::-1]
    return Instance(np.repeat(rounds, each, axis=0) * UNIT, np.full(campaigns, each * UNIT))


def example_5_2(size: int, alpha: float) -> Instance:
    """Mirrokni et al.: one kind of ball fits only the first bin, and another prefers it."""
    kinds = np.array([[UNIT, 0], [UNIT, round(alpha * UNIT)]])
    return Instance(np.repeat(kinds, [size, round(size / alpha)], 0), np.full(2, size * UNIT))


def example_5_4(size: int, alpha: float) -> Instance:
    """Mirrokni et al.: every ball belongs in the small bin, and a vast one tempts it away."""
    bids = np.tile([UNIT, round(alpha * UNIT)], (size, 1))
    return Instance(bids, np.array([size, size**2]) * UNIT)


def lognormal(
    rng: Rng, campaigns: int, events: int, bidders: int = 6, sigma: float = 0.5
) -> Instance:
    """Thang and Dürr, section 3.2: each budget is a tenth of what its campaign bids."""
    chosen = rng.random((events, campaigns)).argsort(axis=1) < bidders
    bids = np.ceil(rng.lognormal(0.5, sigma, chosen.shape) * UNIT).astype(np.int64) * chosen
    return Instance(bids, bids.sum(axis=0) // 10)


def rounded_optimum(instance: Instance) -> Ints:
    """A feasible prediction: the events that a fractional optimum gives whole, and then more."""
    shares = instance.best_shares(np.ones(len(instance.bids)))
    return filled(instance, np.where(shares.max(axis=1) > 1 - 1e-9, shares.argmax(axis=1), NONE))


def filled(instance: Instance, prediction: Ints) -> Ints:
    """Take an unsold event, or swap one for it, while that brings a campaign nearer its budget."""
    prediction = prediction.copy()
    for campaign, budget in enumerate(instance.budgets):
        bids = np.append(instance.bids[:, campaign], 0)  # NONE is an event with no bid
        while (unsold := np.flatnonzero((prediction == NONE) & (bids[:-1] > 0))).size:
            held = np.append(np.flatnonzero(prediction == campaign), NONE)
            gain = bids[unsold, None] - bids[held]
            gain[gain > budget - bids[held].sum()] = 0
            taken, given = np.unravel_index(gain.argmax(), gain.shape)
            if gain[taken, given] <= 0:
                break
            prediction[unsold[taken]] = campaign
            if held[given] != NONE:
                prediction[held[given]] = NONE
    return prediction


def perturbed(prediction: Ints, bids: Ints, chance: float, rng: Rng) -> Ints:
    anyone = (rng.random(bids.shape) * (bids > 0)).argmax(axis=1)
    return np.where(rng.random(len(bids)) < chance, anyone, prediction)


def batch_of(bids: Ints, prediction: Ints | None = None, seed: int = 0) -> Batch:
    """The events, evenly spaced over the day."""
    size, (event, campaign) = len(bids), np.nonzero(bids)
    return Batch(
        time=MIDNIGHT + np.arange(size) * DAY // size,
        draw=np.random.default_rng(seed).integers(2**53, size=size),
        floor=np.zeros(size, np.int64),
        prediction=np.full(size, NONE) if prediction is None else prediction,
        starts=starts_of((bids > 0).sum(axis=1)),
        campaign=np.ascontiguousarray(campaign),
        charge=bids[event, campaign],
        use=bids[event, campaign],
    )


def serve(
    allocator: Allocator,
    catalog: Catalog,
    batch: Batch,
    plan: Plan | None = None,
    ledger: Ledger | None = None,
) -> Outcome:
    uncapped = caps_of(batch, Events([]), catalog, b"")
    engine = Engine(Candidates(catalog), allocator, plan)
    return engine.decide(batch, ledger or Ledger(), uncapped, uncapped.cap)


def plan_for(
    allocator: Allocator,
    catalog: Catalog,
    traffic: Batch,
    weight: Floats | None = None,
    ledger: Ledger | None = None,
    now: int = MIDNIGHT,
    seen: Batch | None = None,
) -> Plan:
    """The allocator's own tables, with this traffic as the forecast. All the prices are zero."""
    used, midnight = (ledger or Ledger()).used(catalog, now), catalog.day_bounds(now)[1]
    left = np.where(catalog.limit == NO_LIMIT, np.inf, catalog.limit - used)
    weight = np.ones(traffic.size) if weight is None else weight
    plan_input = PlanInput(catalog, now, traffic, weight, midnight, used, np.stack([left, left], 2))
    if seen is not None:
        plan_input = replace(plan_input, seen=lambda _since: (seen, np.ones(seen.size)))
    resources, accounts = len(catalog.resource_names), len(catalog.accounts)
    plan = Plan(
        made_at=now,
        resources=catalog.resource_names,
        midnight=midnight[catalog.resources[0]],
        **{
            name: np.zeros((resources, 2))
            for name in ("price", "slope", "reserve", "mean_use_per_win")
        },
        curve=np.zeros((resources, HORIZON + 1)),
        accounts=catalog.accounts,
        **{name: np.zeros((accounts, 2)) for name in ("delivered", "projected")},
        elapsed=np.zeros((accounts, HORIZON + 1)),
        smoothing=0.0,
        allocator=allocator.name,
    )
    plan.learned.update(allocator.learn(plan_input, plan))
    return plan
