"""The trainer in simulated time: it runs between events, whenever the log's clock says so."""

from typing import TYPE_CHECKING

import numpy as np

from adalloc.engine.billing.expected import Expected
from adalloc.engine.decide import Engine
from adalloc.model.arrays import Array
from adalloc.model.calendar import NO_OCCASIONS, Calendar
from adalloc.model.catalog import Catalog
from adalloc.model.ledger import Ledger
from adalloc.model.lessons import NO_LESSONS
from adalloc.model.periods import BUCKET, HOUR, MINUTE
from adalloc.model.plan import Plan, next_training
from adalloc.model.rate_model import RateModel
from adalloc.model.sample import Sample

if TYPE_CHECKING:
    from adalloc.trainer.forecasting.forecast import Forecaster
    from adalloc.trainer.learning.experience import Experience

# A round costs as much as deciding thousands of events, and a few dozen events teach it little.
_ENOUGH_EVENTS, _LONGEST_WAIT_MS = 200, 45 * MINUTE


class ReplayTrainer:
    def __init__(
        self, sample: Sample, calendar: Calendar = NO_OCCASIONS, lessons: Array = NO_LESSONS
    ) -> None:
        """`lessons` are a history's."""
        self._lessons = lessons
        self._experience: Experience | None = None
        self._rates: RateModel | None = None
        self._sample, self._calendar = sample, calendar
        self._forecaster: Forecaster | None = None
        self._first_event: int | None = None
        self.due = 0  # the event time at which it next runs

    def next_round(self, engine: Engine, clock: int) -> int | None:
        """The time as of which to learn and train, or None if the plan in use can stay."""
        if self._first_event is None:
            self._first_event = min([clock, *(bucket * BUCKET for bucket in self._sample.counts())])
        now = max(self.due, clock // BUCKET * BUCKET) if self.due else clock
        self.due = next_training(now, self._first_event)
        return None if self._can_wait(engine, now, self._first_event) else now

    def learn(self, catalog: Catalog, ledger: Ledger, now: int, lessons: list[Array]) -> RateModel:
        """It empties `lessons`."""
        from adalloc.trainer.learning.experience import Experience
        from adalloc.trainer.learning.fit import fit

        self._experience = self._experience or Experience.none()
        self._experience.add(np.concatenate([self._lessons, *lessons]), now)
        self._lessons, lessons[:] = NO_LESSONS, []
        self._rates = fit(self._experience, catalog, ledger, self._rates)
        return self._rates

    def train(
        self, engine: Engine, ledger: Ledger, now: int, expected: Expected | None
    ) -> Plan | None:
        """A new plan, or None if the engine's should stay."""
        # Imported here because SciPy takes longer to load than a small log takes to replay.
        from adalloc.trainer.forecasting.forecast import Forecaster
        from adalloc.trainer.forecasting.history import History
        from adalloc.trainer.planner import train

        history = History(self._sample, expected, self._calendar)
        candidates = engine.candidates
        if expected:
            candidates, ledger = expected.candidates(candidates), expected.ledger(ledger)
        self._forecaster = self._forecaster or Forecaster()
        forecast = self._forecaster.forecast(history, candidates.catalog, now, engine.plan)
        return train(candidates, engine.allocator, forecast, ledger, engine.plan).plan

    def _can_wait(self, engine: Engine, now: int, first_event: int) -> bool:
        """Whether traffic is so thin that the plan in use is as good as a new one."""
        if engine.plan is None or (made_at := engine.plan.made_at) < first_event + HOUR:
            return False
        is_new_day = engine.catalog.dates(now) != engine.catalog.dates(made_at)
        if is_new_day or now - made_at >= _LONGEST_WAIT_MS:
            return False
        counts, buckets = self._sample.counts(), range(made_at // BUCKET, now // BUCKET)
        return sum(counts.get(bucket, 0) for bucket in buckets) < _ENOUGH_EVENTS
