"""How each problem of `adalloc solve` changes with its sample's size or its prediction's quality.

Run `python benchmarks/paper_problems.py [ARRIVALS]`. It prints Markdown tables of each result over
the offline optimum or bound. Every instance is generated here from one seed, and run once.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np
from msgspec.structs import replace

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
from adalloc.online.objectives import Item
from adalloc.online.plane import Point

Arrival = TypeVar("Arrival")
Rng = np.random.Generator
Rows = Iterator[tuple[str, list[float]]]

SEED = 1
SAMPLES = (0.001, 0.01, 0.1, 0.5)  # as fractions of the number of arrivals
WRONG = (0, 0.01, 0.1, 0.5, 1)  # the share of predictions that is shuffled among the items


def main(arrivals: int = 100_000) -> None:
    sizes = [max(1, round(share * arrivals)) for share in SAMPLES]
    _header("Problem", "No sample", *(f"Sample of {size:,}" for size in sizes))
    for problem in (_machines, _flows, _routes, _auctions, _facilities, _trees):
        _print(problem(arrivals, sizes, np.random.default_rng(SEED)))
    _header("Packing", "First come", *(f"{share:.0%} shuffled" for share in WRONG))
    for audiences in (0, 20):
        _print(_packing(arrivals, audiences, np.random.default_rng(SEED)))


def _machines(count: int, sizes: list[int], rng: Rng) -> Rows:
    """20 machines of speed 1 to 4. A job may use a tail of them, and flexible jobs come first."""
    names = [f"m{number}" for number in range(20)]
    speeds = rng.integers(1, 5, 20).astype(float)
    cluster = load_balancing.Cluster(dict(zip(names, speeds.tolist(), strict=True)))
    kinds = [load_balancing.Job(tuple(names[n:]), size) for n in range(20) for size in (1, 3)]
    draw = _drawer(kinds, np.repeat(speeds, 2), rng)
    jobs = sorted(draw(count), key=lambda job: -len(job.machines))
    best, samples = load_balancing.optimum(cluster, jobs), [draw(size) for size in sizes]

    def makespan(setup: load_balancing.Cluster, sample: list[load_balancing.Job]) -> float:
        balancer = load_balancing.Balancer(setup, load_balancing.learn(setup, sample, rng), rng)
        for job in jobs:
            balancer.assign(job)
        return balancer.makespan

    for learner in ("stacked", "learn-and-load"):
        values = [makespan(replace(cluster, learner=learner), sample) for sample in samples]
        baseline = load_balancing.least_loaded(cluster, jobs)
        yield f"`load-balancing`, {learner}", _over(best, baseline, *values)


def _flows(count: int, sizes: list[int], rng: Rng) -> Rows:
    """20 line items, 10 orders and 5 agencies; some edges skip the orders. Flexible ones first."""
    nodes = {f"agency{n}": dag.Node(count / 5) for n in range(5)}
    nodes |= {f"order{n}": dag.Node(count / 10, (f"agency{n // 2}",)) for n in range(10)}
    for n in range(20):
        other = f"agency{rng.integers(5)}" if n % 4 == 0 else f"order{(n // 2 + 1) % 10}"
        nodes[f"line{n}"] = dag.Node(count / 18, (f"order{n // 2}", other))
    graph = dag.Graph(nodes)
    kinds = [dag.Impression(tuple(f"line{n}" for n in range(first, 20))) for first in range(20)]
    draw = _drawer(kinds, np.ones(20), rng)
    impressions = sorted(draw(count), key=lambda impression: -len(impression.nodes))

    def delivered(size: int) -> float:
        router = dag_flow.Router(graph, dag_flow.learn(graph, [draw(size)], count / max(size, 1)))
        for impression in impressions:
            router.route(impression)
        return router.delivered

    yield "`dag-flow`", _over(dag.max_flow(graph, impressions).value, *map(delivered, [0, *sizes]))


def _routes(count: int, sizes: list[int], rng: Rng) -> Rows:
    """A ring of 12 nodes with 6 chords, and 500 kinds of request with lognormal values."""
    pairs = [(n, (n + 1) % 12) for n in range(12)] + [(n, n + 6) for n in range(6)]
    network = routing.Network(tuple((str(a), str(b), count / 15) for a, b in pairs))

    def request(value: float) -> routing.Request:
        source, target = map(str, rng.choice(12, 2, replace=False))
        return routing.Request(source, target, int(rng.integers(1, 4)), value)

    kinds = [request(value) for value in rng.lognormal(0, 0.7, 500).tolist()]
    draw = _drawer(kinds, np.ones(500), rng)
    requests = draw(count)

    def value(size: int) -> float:
        router = routing.Router(network, count, draw(size))
        for request in requests:
            router.route(request)
        return router.value

    best, baseline = routing.optimum(network, requests), routing.fewest_hops(network, requests)
    yield f"`routing` (first come: {baseline / best:.3f})", _over(best, *map(value, [0, *sizes]))


def _auctions(count: int, sizes: list[int], rng: Rng) -> Rows:
    """10 items, and 500 kinds of bidder, each with 3 bundles of 1 to 3 items."""
    market = posted_prices.Market({f"item{n}": max(1, count // 20) for n in range(10)})

    def bundle() -> posted_prices.Bundle:
        items = tuple(rng.choice(list(market.supply), rng.integers(1, 4), replace=False).tolist())
        return posted_prices.Bundle(items, len(items) * rng.lognormal(0, 0.5))

    kinds = [posted_prices.Bidder((bundle(), bundle(), bundle())) for _ in range(500)]
    draw = _drawer(kinds, np.ones(500), rng)
    bidders = draw(count)

    def welfare(size: int) -> float:
        auction = posted_prices.Auction(market, count, draw(size))
        for bidder in bidders:
            auction.sell(bidder)
        return auction.welfare

    best = posted_prices.optimum(market, bidders)
    baseline = posted_prices.first_come(market, bidders)
    name = f"`posted-prices` (first come: {baseline / best:.3f})"
    yield name, _over(best, *map(welfare, [0, *sizes]))


def _facilities(count: int, sizes: list[int], rng: Rng) -> Rows:
    """Towns of about 100 clients that thicken toward the centre, with the outskirts first."""
    costs = facility_location.Costs(1.0)
    towns = rng.uniform(0, 1000, count // 100 + 1) + 1j * rng.uniform(0, 1000, count // 100 + 1)

    def draw(size: int) -> list[Point]:
        distances = np.sort(rng.random(size) ** 20)[::-1]
        return _points(rng.choice(towns, size) + distances * np.exp(2j * np.pi * rng.random(size)))

    clients, samples = draw(count), [draw(size) for size in sizes]

    def cost(sample: list[Point]) -> float:
        facilities = facility_location.learn(costs, sample, len(sample) / (len(sample) + count))
        placer = facility_location.Placer(costs, facilities, rng)
        for client in clients:
            placer.serve(client)
        return placer.cost

    bound = facility_location.lower_bound(costs, clients, [p for s in samples for p in s])
    yield "`facility-location`", _over(bound, *map(cost, [[], *samples]))


def _trees(count: int, sizes: list[int], rng: Rng) -> Rows:
    """Points along a curve, each halving the widest gap; then uniform points in a square."""

    def curve(along: np.ndarray) -> list[Point]:
        return _points(along + 0.1j * np.sin(6 * along))

    def square(size: int) -> list[Point]:
        return _points(rng.random(size) + 1j * rng.random(size))

    def lengths(points: list[Point], samples: list[list[Point]]) -> list[float]:
        trees = [steiner_tree.Tree((0, 0), sample) for sample in [[], *samples]]
        for tree in trees:
            for point in points:
                tree.connect(point)
        return _over(steiner_tree.offline_length((0, 0), points), *(t.length for t in trees))

    halving = np.array([int(f"{n:032b}"[::-1], 2) / 2**32 for n in range(1, count + 1)])
    samples = [curve(rng.random(size)) for size in sizes]
    yield "`steiner-tree`, halving order", lengths(curve(halving), samples)
    yield "`steiner-tree`, random order", lengths(square(count), [square(n) for n in sizes])


def _packing(count: int, audiences: int, rng: Rng) -> Rows:
    """Items use 2 of 5 budgets, and a tenth fit. The prediction starts from hindsight's prices."""
    setup = packing.Budgets(
        {f"b{n}": count * 0.06 for n in range(5)},
        {f"a{n}": 1e6 for n in range(audiences)},
        width=2,
    )

    def item(worth: float) -> Item:
        uses = {f"b{n}": rng.uniform(1, 2) for n in rng.choice(5, 2, replace=False)}
        if audiences:
            return Item(uses, reaches={f"a{rng.integers(audiences)}": min(1, 50 * worth / count)})
        return Item(uses, worth)

    items = [item(worth) for worth in rng.lognormal(0, 1, count).tolist()]
    predictor = packing.Predictor(setup, items, 1.0)
    hindsight = np.array([predictor.predict(item) for item in items])
    predictions = [hindsight.copy() for _ in WRONG]
    for prediction, share in zip(predictions, WRONG, strict=True):
        wrong = rng.random(count) < share
        prediction[wrong] = rng.permutation(prediction[wrong])

    def value(eta: float, prediction: np.ndarray) -> float:
        packer = packing.Packer(replace(setup, eta=eta))
        for item, predicted in zip(items, prediction.tolist(), strict=True):
            packer.decide(item, predicted)
        return packer.value

    bound, baseline = packing.upper_bound(setup, items), packing.first_come(setup, items)
    for eta in (0.01, 0.1, 1):
        name = f"{'reach' if audiences else 'linear'}, η = {eta}"
        yield name, _over(bound, baseline, *(value(eta, p) for p in predictions))


def _drawer(kinds: Sequence[Arrival], odds: np.ndarray, rng: Rng) -> Callable[[int], list[Arrival]]:
    return lambda size: [kinds[n] for n in rng.choice(len(kinds), size, p=odds / odds.sum())]


def _points(numbers: np.ndarray) -> list[Point]:
    return [(number.real, number.imag) for number in numbers.tolist()]


def _over(offline: float, *values: float) -> list[float]:
    return [value / offline for value in values]


def _header(*titles: str) -> None:
    print(f"\n| {' | '.join(titles)} |\n|{'---|' * len(titles)}")


def _print(rows: Rows) -> None:
    for name, ratios in rows:
        print(f"| {name} | {' | '.join(f'{ratio:.3f}' for ratio in ratios)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
