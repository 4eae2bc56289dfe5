"""A deployment's experience, as its trainer keeps it from round to round."""

import time

from adalloc.engine.billing.expected import Expected
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.lessons import read_experience, take_lessons, write_experience
from adalloc.model.catalog import Catalog
from adalloc.model.ledger import Ledger
from adalloc.model.rate_model import RateModel
from adalloc.trainer.learning.experience import Experience
from adalloc.trainer.learning.fit import first_lessons, fit

_SAVED_BYTES_A_SECOND = 50_000  # so a large experience is saved less often


class Learner:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._experience: Experience | None = None
        self._saves_at = 0.0

    def model(
        self,
        catalog: Catalog,
        ledger: Ledger,
        now: int,
        expected: Expected | None,
        previous: RateModel | None,
    ) -> RateModel:
        """Take the lessons that have come, and fit a model to all that is known."""
        if (experience := self._experience) is None:
            stored = read_experience(self._store)
            experience = self._experience = (
                Experience.from_bytes(stored) if stored else Experience.none()
            )
        experience.add(take_lessons(self._store), now)
        if experience.is_empty and expected:
            experience.add(first_lessons(catalog, expected), now)
        if time.monotonic() >= self._saves_at:
            write_experience(self._store, packed := experience.to_bytes())
            self._saves_at = time.monotonic() + len(packed) / _SAVED_BYTES_A_SECOND
        return fit(experience, catalog, ledger, previous)
