"""Turn what a worker does into metrics."""

from collections.abc import Sequence
from time import perf_counter

import numpy as np

from adalloc.daemon.partition import Intake
from adalloc.engine.decide import Outcome
from adalloc.model.decision import Reason
from adalloc.monitor import metrics
from adalloc.monitor.metrics import Meters

STAGES = ("poll", "decode", "match", "decide", "encode", "acknowledge", "commit", "produce")


class Readings:
    def __init__(self, meters: Meters) -> None:
        self.meters = meters
        self._stages = {stage: meters[metrics.STAGE_TIME].labels(stage) for stage in STAGES}
        self._reasons = [meters[metrics.DECISIONS].labels(reason.label) for reason in Reason]
        self._mark = perf_counter()

    def lap(self, stage: str) -> float:
        """Put the time since the last lap down to a stage, and return the present."""
        before, self._mark = self._mark, perf_counter()
        self._stages[stage].inc(self._mark - before)
        return self._mark

    def committed(self, verdict: str) -> None:
        self.meters[metrics.COMMITS].labels(verdict).inc()
        self.lap("commit")

    def served(self, intakes: Sequence[Intake], outcome: Outcome, unknown_bids: int) -> None:
        for meter, count in zip(self._reasons, np.bincount(outcome.reason).tolist(), strict=False):
            meter.inc(count)
        self.meters[metrics.REVENUE].inc(int(outcome.charge.sum()))
        self.meters[metrics.UNKNOWN_BIDS].inc(unknown_bids)
        self.meters[metrics.DUPLICATES].inc(sum(each.duplicates for each in intakes))
        self.meters[metrics.DEAD_LETTERS].inc(sum(len(each.dead) for each in intakes))
        self.meters[metrics.EVENTS].inc(len(outcome.reason))
