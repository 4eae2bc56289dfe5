"""Stop when most of the stream is invalid, so that a bad deploy upstream cannot divert it all."""

from collections import deque
from collections.abc import Sequence

from adalloc.daemon.partition import Intake
from adalloc.errors import InputError
from adalloc.settings import Settings

STRETCH = 2000  # records


class InvalidShare:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._batches: deque[tuple[int, int]] = deque()
        self._records = self._invalid = 0

    def check(self, intakes: Sequence[Intake]) -> None:
        """Call it before the commit, so that the records which trip it stay unread."""
        dead = [letter for each in intakes for letter in each.dead]
        self._count(sum(len(each.records) for each in intakes), len(dead))
        too_many = self._invalid > self._settings.max_invalid_share * self._records
        if dead and too_many and self._records >= STRETCH:
            raise InputError(
                f"stopping, because {self._invalid:,} of the last {self._records:,} records are "
                f"invalid. The latest is at {self._settings.impressions_topic} partition "
                f"{dead[-1].partition} offset {dead[-1].offset}: {dead[-1].reason}. Mend the "
                "producer, then serve with --max-invalid-share 1 to get past them"
            )

    def _count(self, records: int, invalid: int) -> None:
        self._batches.append((records, invalid))
        self._records, self._invalid = self._records + records, self._invalid + invalid
        while self._records - self._batches[0][0] >= STRETCH:
            records, invalid = self._batches.popleft()
            self._records, self._invalid = self._records - records, self._invalid - invalid
