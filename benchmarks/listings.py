"""What a request with 500 candidates and 3 slots costs, as the book of product ads grows.

    python benchmarks/listings.py

Every candidate has an ad, which bids for clicks in an auction within a daily budget. This is the
workers' own engine and trainer on a ledger in memory, one request a batch. Times are the CPU's, and
memory is the peak that Python and NumPy allocate during a step.
"""

import argparse
import json
import time
import tracemalloc
from statistics import median

import numpy as np

from adalloc.allocators import make_allocator
from adalloc.engine.candidates import Candidates
from adalloc.formats.codecs import make_codec
from adalloc.local.synthetic.logs import FIRST_DAY
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.periods import BUCKET, DAY, day_start
from adalloc.model.sample import DEFAULT_SAMPLE_SIZE
from adalloc.replay.run import Run
from adalloc.replay.sample import MemorySample
from adalloc.replay.stream import Stream

CANDIDATES, SLOTS = 500, 3
BOOKS = (1000, 100), (100_000, 100), (100_000, 5000)  # product ads, and campaigns
MIDNIGHT = day_start(FIRST_DAY, "UTC")


def sellers(rng, ads, campaigns, daily_budget_micros):
    bids = (rng.lognormal(0, 0.5, ads) * 400_000).astype(int).tolist()
    return [
        Campaign(
            id=f"c{at}",
            pricing="auction",
            billing="click",
            daily_budget_micros=daily_budget_micros,
            product_bids_micros={f"p{n}": bids[n] for n in range(at, ads, campaigns)},
        )
        for at in range(campaigns)
    ]


def proposal(rng, ads):
    return [f"p{n}" for n in rng.choice(ads, CANDIDATES, replace=False)]


def event(products):
    outcome = {"clicked": products[::20]}
    return {"attrs": {}, "slots": SLOTS, "products": products, "outcome": outcome}


class Listings:
    def __init__(self, ads, campaigns):
        self._rng, self._ads, self._codec = np.random.default_rng(0), ads, make_codec()
        self._booked = sellers(self._rng, ads, campaigns, daily_budget_micros=20 * 10**6)

    def load(self):
        self.candidates = Candidates(Catalog(self._booked))
        self.candidates.batch(self._decoded(self.request(MIDNIGHT)))  # which builds the indexes
        self._sample, self._stream = MemorySample(DEFAULT_SAMPLE_SIZE), Stream(self.candidates, 0)

    def request(self, ts):
        fields = {"id": str(ts), "ts": ts} | event(proposal(self._rng, self._ads))
        return json.dumps(fields).encode()

    def sample(self, record):
        batch, _ = self.candidates.batch(self._decoded(record))
        self._sample.add(self.candidates.for_planning(batch), np.arange(SLOTS))

    def start(self):
        """A worker's sample is in Redis. This one would copy a whole bucket for each request."""
        self._sample.add = lambda *_: None
        self._run = Run(self.candidates, make_allocator("adaptive"), self._sample)

    def serve(self, record):
        for chunk in self._stream.chunks([self._decoded(record)]):
            for _, outcome in self._run.serve(chunk):
                assert not outcome.reason.any(), "a slot went unfilled"

    def _decoded(self, record):
        return self._codec.decode([record])[0]


def measured(step, inputs):
    """The median of milliseconds over all inputs but the last, and megabytes on the last."""
    spent = []
    for each in inputs[:-1]:
        began = time.process_time()
        step(each)
        spent.append(time.process_time() - began)
    tracemalloc.start()
    step(inputs[-1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return 1000 * median(spent), peak / 1e6


def figures(ads, campaigns, history):
    shop = Listings(ads, campaigns)

    def requests(first, step, count):
        return [shop.request(first + step * at) for at in range(count)]

    found = {"Load the book": measured(lambda _: shop.load(), [None] * 2)}
    yesterday = requests(MIDNIGHT - DAY, DAY // history, history)
    found["Match and sample a request"] = measured(shop.sample, yesterday)
    shop.start()
    # A round of the trainer comes before a bucket's second request. Its clock is an event behind.
    rounds = [requests(MIDNIGHT + 3 * BUCKET * at, 1, 2) for at in range(5)]
    found["Train, and take up the plan"] = measured(lambda r: list(map(shop.serve, r)), rounds)
    found["Serve a request"] = measured(shop.serve, requests(MIDNIGHT + 12 * BUCKET + 2, 10, 200))
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--history", type=int, default=500, help="requests on the day before")
    options = parser.parse_args()
    figures(*BOOKS[0], history=100)  # compiles
    columns = [figures(*book, options.history) for book in BOOKS]
    print("| |", " | ".join(f"{a:,} ads in {c:,} campaigns" for a, c in BOOKS), "|")
    for step in columns[0]:
        cells = ("{:,.1f} ms, {:,.1f} MB".format(*each[step]) for each in columns)
        print(f"| {step} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
