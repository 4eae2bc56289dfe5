"""The problems by name, and solving one from a file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from adalloc.online import (
    dag,
    dag_flow,
    facility_location,
    load_balancing,
    packing,
    posted_prices,
    routing,
    steiner_tree,
)
from adalloc.online.comparison import Comparison
from adalloc.online.objectives import Item
from adalloc.online.plane import Client
from adalloc.online.reader import Instance, read


class OnlineProblem(NamedTuple):
    setup: type[Any]
    arrival: type[Any]
    compare: Callable[..., Comparison]  # from a setup, a sample, the arrivals and a generator


PROBLEMS = {
    "load-balancing": OnlineProblem(
        load_balancing.Cluster, load_balancing.Job, load_balancing.compare
    ),
    "dag-flow": OnlineProblem(dag.Graph, dag.Impression, dag_flow.compare),
    "packing": OnlineProblem(packing.Budgets, Item, packing.compare),
    "routing": OnlineProblem(routing.Network, routing.Request, routing.compare),
    "posted-prices": OnlineProblem(
        posted_prices.Market, posted_prices.Bidder, posted_prices.compare
    ),
    "facility-location": OnlineProblem(facility_location.Costs, Client, facility_location.compare),
    "steiner-tree": OnlineProblem(steiner_tree.Origin, Client, steiner_tree.compare),
}


def solve_file(name: str, path: Path) -> tuple[Instance[Any], Comparison]:
    problem = PROBLEMS[name]
    instance = read(path, problem.setup, problem.arrival)
    comparison = problem.compare(instance.setup, instance.sample, instance.arrivals, instance.rng)
    return instance, comparison
