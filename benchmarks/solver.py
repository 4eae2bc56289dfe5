"""The trainer's solver on generated days, in CPU time. With no PART, both are run.

large   1,000,000 impressions and 5,000 campaigns: the certified gap, and the peak memory
highs   20,000 impressions and 200 campaigns, against HiGHS on the same LP
"""

import argparse
import os
import resource
import sys
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as in `adalloc train`

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from adalloc.allocators.solver.dual import Bids, Problem, Solution, solve
from adalloc.allocators.solver.incidence import uses_of
from adalloc.local.synthetic.logs import FIRST_DAY
from adalloc.local.synthetic.market import Market
from adalloc.model.arrays import starts_of
from adalloc.model.catalog import Catalog
from adalloc.trainer.traffic import merged

GAP = 1e-3


def main() -> None:
    parts = {"large": large, "highs": against_highs}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    if unknown := set(given.parts) - parts.keys():
        parser.error(f"there is no part {min(unknown)!r}; choose from {', '.join(parts)}")
    _solved(_problem(Market(given.seed, 10, 500)))  # so that no timing includes compiling
    for name in given.parts or parts:
        parts[name](given.seed)


def large(seed: int) -> None:
    _report(_problem(Market(seed, 5000, 1_000_000)))
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    print(f"  peak memory of the process: {peak / 1e6:,.0f} MB")


def against_highs(seed: int) -> None:
    problem = _problem(Market(seed, 200, 20_000))
    solution, ours = _report(problem)
    for method in ("highs-ds", "highs-ipm"):
        optimum, theirs = _exact(problem, method)
        print(
            f"  {method}: {theirs:.1f} s, {theirs / ours:.0f} times as long; "
            f"our bound is {solution.bound / optimum - 1:+.3%} from its optimum "
            f"and our allocation {solution.value / optimum - 1:+.3%}"
        )


def _problem(market: Market) -> Problem:
    catalog, day = Catalog(market.campaigns("free")), list(market.day(FIRST_DAY))
    sizes = np.concatenate([np.diff(part.starts) for part in day])
    campaign = np.concatenate([part.campaign for part in day])
    price = np.concatenate([part.price for part in day])
    bids = Bids(np.ones(len(sizes)), starts_of(sizes), campaign, price)
    limit = catalog.limit[catalog.resources].astype(np.float64)
    return Problem([bids], catalog.penalty.astype(np.float64), uses_of(catalog), limit)


def _solved(problem: Problem) -> Solution:
    """From no prices, after merging like impressions as the trainer does."""
    parts = [merged(bids) for bids in problem.parts]
    return solve(Problem(parts, problem.bonus, problem.uses, problem.limit), gap=GAP)


def _report(problem: Problem) -> tuple[Solution, float]:
    start = time.process_time()
    solution = _solved(problem)
    seconds = time.process_time() - start
    (bids,) = problem.parts
    print(
        f"{len(bids.weight):,} impressions, {len(bids.price):,} bids, {len(problem.bonus):,} "
        f"campaigns: {seconds:.2f} s to a certified gap of {solution.gap:.3%}",
        flush=True,
    )
    return solution, seconds


def _exact(problem: Problem, method: str) -> tuple[float, float]:
    """The LP's optimum, and the seconds that HiGHS took. Building the matrix is not timed."""
    (bids,) = problem.parts
    each, ones = np.arange(len(bids.price)), np.ones(len(bids.price))
    once = sparse.csr_array((ones, each, bids.starts))
    cells = np.append(2 * bids.column, 2 * bids.column + 1), np.tile(each, 2)
    shape = 2 * len(problem.bonus), len(each)
    drawn = problem.uses @ sparse.csr_array((np.append(bids.price, ones), cells), shape)
    matrix, limit = sparse.vstack([once, drawn]), np.append(bids.weight, problem.limit)
    value = bids.price + problem.bonus[bids.column]
    start = time.process_time()
    found = linprog(-value, matrix, limit, method=method)
    if not found.success:
        sys.exit(f"{method} failed: {found.message}")
    return -found.fun, time.process_time() - start


if __name__ == "__main__":
    main()
