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
    upper_triangle,
)

from adalloc.allocators import make_allocator
from adalloc.allocators.primal_dual import PrimalDual
from adalloc.codecs import make_codec
from adalloc.model.arrivals import Arrivals
from adalloc.replay import replay
from adalloc.synthetic.logs import FIRST_DAY, day_of_records
from adalloc.synthetic.market import Change, Market

SEED = 1
PLOT = Path(__file__).parents[1] / "docs/primal-dual.svg"
ALPHAS = np.arange(5, 100) / 100
CONFIDENCES = np.array([0.01, *np.arange(1, 21) / 20])
INFEASIBLE_AT = {0: "never", 0.01: "82%", 0.1: "64%"}  # in the paper, by perturbation

SPECS = (
    *("greedy", "balance", "weighted-balance"),
    *("proportional", "proportional:training=mini-samples", "primal-dual"),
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

Curves = dict[float, list[float]]


def main() -> None:
    parts = {
        "figures": lambda: figures(given.plot),
        "markets": markets,
        "problems": paper_problems.main,
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--plot", type=Path, default=PLOT, help="where `figures` draws")
    given = parser.parse_args()
    if unknown := set(given.parts) - parts.keys():
        parser.error(f"there is no part {min(unknown)!r}; choose from {', '.join(parts)}")
    for name in given.parts or parts:
        parts[name]()


def figures(plot: Path) -> None:
    rng = np.random.default_rng(SEED)
    print("\n| Instance | Paper | Ours |\n|---|---|---|")
    hard_instances(rng)
    draw(predictions(rng), plot)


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


def predictions(rng: np.random.Generator) -> Curves:
    """By perturbation and confidence: the ratio of the fractional rule, as it is printed."""
    instance = lognormal(rng, 100, 10_000)
    optimum, best, catalog = instance.optimum(), rounded_optimum(instance), instance.catalog
    largest = float((instance.bids / instance.budgets).max())
    _row("Lognormal bids: largest bid over budget", "0.19", f"{largest:.2f}")
    printed: Curves = {}
    served: Curves = {}
    for chance, paper in INFEASIBLE_AT.items():
        prediction = perturbed(best, instance.bids, chance, rng)
        batch = batch_of(instance.bids, prediction)
        rules = [PrimalDual(confidence=eta, largest_bid=largest) for eta in CONFIDENCES]
        runs = [rule.fractions(catalog, batch) for rule in rules]
        spends = (np.bincount(batch.campaign, run.share * batch.charge) for run in runs)
        printed[chance] = [np.minimum(each, instance.budgets).sum() / optimum for each in spends]
        served[chance] = [instance.earned_by(r, prediction=prediction) / optimum for r in rules]
        found = runs[0].infeasible_from
        ours = "never" if found is None else f"{found / batch.size:.0%}"
        _row(f"Lognormal bids: perturbation {chance} is found infeasible at", paper, ours)
    print("\n| Perturbation | Printed rule, least | most | Served, least | most |\n|" + "---|" * 5)
    for chance in INFEASIBLE_AT:
        ends = (end(curves[chance]) for curves in (printed, served) for end in (min, max))
        _row(str(chance), *(f"{ratio:.3f}" for ratio in ends))
    return printed


def draw(curves: Curves, path: Path) -> None:
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    axes = figure.subplots()
    for (chance, ratios), style in zip(curves.items(), ("-", "--", "-."), strict=True):
        axes.plot(CONFIDENCES, ratios, style, label=f"perturbation {chance}")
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


def _row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
