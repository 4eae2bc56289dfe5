"""The papers' figures beside ours, as Markdown tables. With no PART, all three are run.

figures   the papers' own instances, and the counterpart of Thang and Dürr's Figure 1
markets   every allocator of the papers, replayed with the trainer on generated days
problems  the problems of `adalloc solve`, by `paper_problems.py`
"""

import argparse
import math
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
import paper_problems
from matplotlib import rc_context
from matplotlib.figure import Figure
from paper_instances import (
    Instance,
    batch_of,
    example_5_2,
    example_5_4,
    lognormal,
    perturbed,
    rounded_optimum,
    serve,
    upper_triangle,
)

from adalloc.allocators import make_allocator
from adalloc.allocators.primal_dual import PrimalDual
from adalloc.formats.codecs import make_codec
from adalloc.local.synthetic.logs import FIRST_DAY, day_of_records
from adalloc.local.synthetic.market import Change, Market
from adalloc.model.arrays import Floats
from adalloc.model.arrivals import Arrivals
from adalloc.model.catalog import NONE
from adalloc.replay import replay

SEED = 1
PLOT = Path(__file__).parents[1] / "docs/images/primal-dual.svg"
ALPHAS = np.arange(5, 100) / 100
CONFIDENCES = np.array([0.01, *np.arange(1, 21) / 20])
SIGMA = 0.62  # of the bids' logarithm, fitted to the paper's largest bid: 0.19 of a budget
INFEASIBLE_AT = {0: "never", 0.01: "82%", 0.1: "64%"}  # in the paper, by perturbation

SPECS = (
    *("greedy", "balance", "weighted-balance"),
    *("proportional", "proportional:weighted=false", "primal-dual"),
    *(f"potentials:algorithm={number}" for number in (1, 2, 3, 4)),
)
CAMPAIGNS = 20
# Events a day, whether the day before is known, and how the day differs from it.
DAYS: dict[str, tuple[int, bool, Change]] = {
    "Steady": (20_000, True, "none"),
    "No history": (20_000, False, "none"),
    "Slump": (20_000, True, "slump"),
    "Shift": (20_000, True, "shift"),
    "Small": (2_000, True, "none"),
}


class Experiment(NamedTuple):
    """Thang and Dürr's, on one random instance."""

    largest_bid: float  # over its budget
    prediction_worth: float  # before it is perturbed, over the optimum
    # By perturbation.
    infeasible_at: list[float]  # a share of the events, or NaN
    printed: list[list[float]]  # the fractional rule's ratio, by confidence
    served: list[list[float]]


def main() -> None:
    parts = {
        "figures": lambda: figures(given.plot, given.seeds),
        "markets": markets,
        "problems": paper_problems.main,
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--plot", type=Path, default=PLOT, help="where `figures` draws")
    parser.add_argument("--seeds", type=int, default=20, help="the instances of Figure 1")
    given = parser.parse_args()
    if unknown := set(given.parts) - parts.keys():
        parser.error(f"there is no part {min(unknown)!r}; choose from {', '.join(parts)}")
    for name in given.parts or parts:
        parts[name]()


def figures(plot: Path, seeds: int) -> None:
    rng = np.random.default_rng(SEED)
    print("\n| Instance | Paper | Ours |\n|---|---|---|")
    hard_instances(rng)
    draw(predictions([one_experiment(seed) for seed in range(seeds)]), plot)


def markets() -> None:
    columns = []
    for events, has_history, change in DAYS.values():
        market = Market(SEED, CAMPAIGNS, events)
        history = _log(market, FIRST_DAY - timedelta(1), "none") if has_history else ()
        runs = replay(
            market.campaigns("free"), _log(market, FIRST_DAY, change), history, SPECS
        ).runs
        columns.append([f"{run.ratio:.3f}" for run in runs])
    print(f"\n| Allocator | {' | '.join(DAYS)} |\n|---|" + "---|" * len(DAYS))
    for spec, *ratios in zip(SPECS, *columns, strict=True):
        _row(f"`{spec}`", *ratios)


def hard_instances(rng: np.random.Generator) -> None:
    triangle = upper_triangle(100, 1000)
    for name in ("balance", "weighted-balance"):
        _row(f"Upper triangle, `{name}`", f"{1 - 1 / math.e:.3f}", f"{_ratio(name, triangle):.3f}")
    mixed = _ratio("balance", triangle.shuffled(rng))
    _row("Upper triangle in random order, `balance`", "tends to 1", f"{mixed:.3f}")
    for name, example, paper in (
        ("5.2", example_5_2, "0.89 at α = 0.48"),
        ("5.4", example_5_4, "0.81 at α = 0.55"),
    ):
        instances = (example(10_000, alpha).shuffled(rng) for alpha in ALPHAS)
        ratios = [_ratio("weighted-balance", instance) for instance in instances]
        ours = f"{min(ratios):.3f} at α = {ALPHAS[np.argmin(ratios)]:.2f}"
        _row(f"Example {name} in random order, `weighted-balance`, worst α", paper, ours)


def one_experiment(seed: int) -> Experiment:
    rng = np.random.default_rng(seed)
    instance = lognormal(rng, 100, 10_000, sigma=SIGMA)
    best, catalog = rounded_optimum(instance), instance.catalog
    # No allocation earns more than the budgets, and the prediction shows that they can be filled.
    optimum, largest = instance.budgets.sum(), float((instance.bids / instance.budgets).max())
    worth = instance.bids[np.arange(len(best)), best][best != NONE].sum() / optimum
    found = Experiment(largest, worth, [], [], [])
    rules = [PrimalDual(confidence=eta, largest_bid=largest) for eta in CONFIDENCES]
    for chance in INFEASIBLE_AT:
        batch = batch_of(instance.bids, perturbed(best, instance.bids, chance, rng))
        runs = [rule.fractions(catalog, batch) for rule in rules]
        spends = (np.bincount(batch.campaign, run.share * batch.charge) for run in runs)
        found.printed.append(
            [np.minimum(each, instance.budgets).sum() / optimum for each in spends]
        )
        found.served.append([serve(rule, catalog, batch).charge.sum() / optimum for rule in rules])
        first = runs[0].infeasible_from
        found.infeasible_at.append(math.nan if first is None else first / batch.size)
    return found


def predictions(experiments: list[Experiment]) -> Floats:
    """By perturbation, instance and confidence: the ratio of the rule as it is printed."""
    largest, worth, *by_perturbation = map(np.array, zip(*experiments, strict=True))
    infeasible_at, printed, served = (each.swapaxes(0, 1) for each in by_perturbation)
    _row("Lognormal bids: largest bid over budget", "0.19", _spread(largest, ".2f"))
    _row("Lognormal bids: the prediction over the optimum", "0.9999", _spread(worth, ".4f"))
    for (chance, paper), found in zip(INFEASIBLE_AT.items(), infeasible_at, strict=True):
        ours = "never" if np.isnan(found).all() else _spread(found, ".0%")
        _row(f"Lognormal bids: perturbation {chance} is found infeasible at", paper, ours)
    print("\n| Perturbation | Printed rule, least | most | Served, least | most |\n|" + "---|" * 5)
    for chance, *curves in zip(INFEASIBLE_AT, printed, served, strict=True):
        ends = (end(each.mean(axis=0)) for each in curves for end in (min, max))
        _row(str(chance), *(f"{ratio:.3f}" for ratio in ends))
    return np.asarray(printed)


def draw(curves: Floats, path: Path) -> None:
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    axes = figure.subplots()
    for chance, ratios, style in zip(INFEASIBLE_AT, curves, ("-", "--", "-."), strict=True):
        axes.plot(CONFIDENCES, ratios.mean(axis=0), style, label=f"perturbation {chance}")
        axes.fill_between(CONFIDENCES, *np.quantile(ratios, [0.1, 0.9], axis=0), alpha=0.15)
    axes.set(xlabel="confidence η", ylabel="share of the optimum", xlim=(0, 1), ylim=(0.65, 1))
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "adalloc"}):
        figure.savefig(path, metadata={"Date": None})


def _log(market: Market, day: date, change: Change) -> Iterator[Arrivals]:
    return (
        make_codec().decode(records)[0]
        for records in day_of_records(market, day, change)
        if records
    )


def _ratio(name: str, instance: Instance) -> float:
    return instance.earned_by(make_allocator(name)) / instance.optimum()


def _spread(values: Floats, style: str) -> str:
    low, median, high = np.quantile(values, [0.1, 0.5, 0.9])
    return f"{median:{style}} ({low:{style}} to {high:{style}})"


def _row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
