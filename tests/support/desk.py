"""The engine and the trainer on arrays, stepped by hand, with campaigns that can be edited."""

import numpy as np

from adalloc.allocators import make_allocator
from adalloc.engine.candidates import Candidates
from adalloc.engine.decide import Engine
from adalloc.engine.frequency import caps_of
from adalloc.model.arrays import starts_of
from adalloc.model.batch import Batch, concatenate
from adalloc.model.calendar import NO_OCCASIONS
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.ledger import Ledger
from adalloc.model.periods import BUCKET, HOUR
from adalloc.model.sample import DEFAULT_SAMPLE_SIZE
from adalloc.replay.sample import MemorySample
from adalloc.trainer.forecasting.forecast import Forecaster
from adalloc.trainer.forecasting.history import History
from adalloc.trainer.planner import train
from tests.support.events import MIDNIGHT

START = MIDNIGHT * 1000


def at(hour):
    return START + round(hour * HOUR)


def traffic(kinds, rate, first=0, last=24, scatter=0.0):
    """Poisson arrivals between two hours after START, at `rate` an hour, or `rate(hour)`.

    Each event is one of `kinds`: a row with a price for each campaign, or 0 for no bid.
    """
    rng = np.random.default_rng(at(first))
    buckets = np.arange(at(first), at(last), BUCKET)
    rates = [rate((bucket - START) / HOUR) if callable(rate) else rate for bucket in buckets]
    time = np.repeat(buckets, rng.poisson(np.array(rates) * BUCKET / HOUR))
    time = np.sort(time + rng.integers(BUCKET, size=len(time)))
    bids = rng.choice(np.array(kinds), len(time))
    event, campaign = np.nonzero(bids)
    price = np.rint(bids[event, campaign] * rng.lognormal(0, scatter, len(event))).astype(np.int64)
    draw, starts = rng.integers(2**53, size=len(time)), starts_of((bids > 0).sum(axis=1))
    unset = np.zeros(len(time), np.int64), np.full(len(time), NONE)
    return Batch(time, draw, *unset, starts, campaign.copy(), price, price)


def sample_of(*batches):
    sample = MemorySample(DEFAULT_SAMPLE_SIZE)
    for batch in batches:
        sample.add(batch, np.arange(batch.size))
    return sample


def forecast_at(hour, catalog, *seen, calendar=NO_OCCASIONS, previous=None):
    """`catalog` may be a number of campaigns."""
    if isinstance(catalog, int):
        catalog = Catalog([Campaign(id=str(each)) for each in range(catalog)])
    history = History(sample_of(*seen), calendar=calendar)
    return Forecaster().forecast(history, catalog, at(hour), previous)


class Desk:
    def __init__(self, campaigns, *history, allocator="adaptive", seed=0):
        self.candidates = Candidates(Catalog(campaigns))
        self.allocator = make_allocator(allocator, seed)
        self.sample, self.ledger, self.plan = sample_of(*history), Ledger(), None
        self._served, self.outcomes, self._forecaster = [], [], Forecaster()

    def edit(self, campaigns):
        self.candidates = Candidates(
            Catalog(campaigns, version=self.candidates.catalog.version + 1)
        )

    def forecast(self, hour):
        catalog = self.candidates.catalog
        return self._forecaster.forecast(History(self.sample), catalog, at(hour), self.plan)

    def train(self, hour):
        state = self.forecast(hour), self.ledger, self.plan
        training = train(self.candidates, self.allocator, *state)
        self.plan = training.plan or self.plan
        return training

    def serve(self, batch):
        """Under the present plan. Returns each event's winner."""
        engine = Engine(self.candidates, self.allocator, self.plan)
        caps = caps_of(batch, [], engine.catalog, b"")
        outcome = engine.decide(batch, self.ledger, caps, caps.cap)
        self.ledger.add(outcome.charges.with_spans(engine.catalog.spans))
        self.sample.add(batch, np.arange(batch.size))
        self._served.append(batch)
        self.outcomes.append(outcome)
        return outcome.campaign

    def run(self, batch, every=BUCKET):
        """Serve, with a new plan at each multiple of `every`."""
        for step in np.unique(batch.time // every):
            self.train((step * every - START) / HOUR)
            self.serve(batch.take(np.flatnonzero(batch.time // every == step)))
        return self

    def spend(self, campaign, hours):
        """In each interval between these hours."""
        mine = [each.charge * (each.campaign == campaign) for each in self.outcomes]
        edges = [at(hour) for hour in hours]
        return np.histogram(concatenate(self._served).time, edges, weights=np.concatenate(mine))[0]

    @property
    def revenue(self):
        return sum(int(each.charge.sum()) for each in self.outcomes)
