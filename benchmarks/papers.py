"""The papers' figures beside ours.

Run `python benchmarks/papers.py [PLOT]`. It prints Markdown tables, draws the counterpart of Thang
and Dürr's Figure 1 to PLOT (docs/primal-dual.svg), and then runs `paper_problems.py`.
"""

import math
import sys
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

SEED = 1
PLOT = Path(__file__).parents[1] / "docs/primal-dual.svg"
ALPHAS = np.arange(5, 100) / 100
CONFIDENCES = np.array([0.01, *np.arange(1, 21) / 20])
INFEASIBLE_AT = {0: "never", 0.01: "82%", 0.1: "64%"}  # in the paper, by perturbation

Curves = dict[float, list[float]]


def main(plot: Path = PLOT) -> None:
    rng = np.random.default_rng(SEED)
    print("| Instance | Paper | Ours |\n|---|---|---|")
    hard_instances(rng)
    draw(predictions(rng), plot)
    paper_problems.main()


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
        spends = (np.bincount(batch.campaign, run.share * batch.price) for run in runs)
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


def _ratio(name: str, instance: Instance) -> float:
    return instance.earned_by(make_allocator(name)) / instance.optimum()


def _row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
