"""Turn what a worker does into metrics."""

from collections.abc import Mapping, Sequence
from time import perf_counter

from adalloc.engine import outcomes
from adalloc.engine.billing.notices import REPEATED_CLICK
from adalloc.engine.decide import Outcome
from adalloc.model.decision import Reason
from adalloc.model.notice import Charge, Sale
from adalloc.monitor import metrics
from adalloc.monitor.metrics import Meters

STAGES = ("poll", "decode", "match", "decide", "encode", "acknowledge", "commit", "produce")
CRAWLER = Reason.CRAWLER.label


class WorkerMetrics:
    def __init__(self, meters: Meters) -> None:
        self._meters = meters
        self._stages = {stage: meters[metrics.STAGE_TIME].labels(stage) for stage in STAGES}
        self._outcomes = {
            **{each.label: meters[metrics.DECISIONS].labels(each.label) for each in Reason},
            outcomes.INVALID: meters[metrics.DEAD_LETTERS],
            outcomes.DUPLICATE: meters[metrics.DUPLICATES],
            outcomes.UNKNOWN_BIDS: meters[metrics.UNKNOWN_BIDS],
        }
        for reason in (CRAWLER, REPEATED_CLICK):
            self.filtered(reason, 0)
        self._mark = perf_counter()

    def lap(self, stage: str) -> float:
        """Put the time since the last lap down to a stage, and return the present."""
        before, self._mark = self._mark, perf_counter()
        self._stages[stage].inc(self._mark - before)
        return self._mark

    def committed(self, verdict: str) -> None:
        self._meters[metrics.COMMITS].labels(verdict).inc()
        self.lap("commit")

    def served(self, counts: Mapping[str, int], outcome: Outcome) -> None:
        for name, count in counts.items():
            self._outcomes[name].inc(count)
        billed = outcome.charge if outcome.held is None else outcome.charge[~outcome.held.is_held]
        self._meters[metrics.REVENUE].inc(int(billed.sum()))
        self._meters[metrics.EVENTS].inc(len(outcome.reason))

    def billed(self, charges: Sequence[Charge], notices: int, invalid: int, dead: int = 0) -> None:
        repeats = notices - len(charges) - invalid
        for fate, count in (("counted", len(charges)), ("repeat", repeats), ("invalid", invalid)):
            self._meters[metrics.NOTICES].labels(fate).inc(count)
        self._meters[metrics.DEAD_LETTERS].inc(dead)
        self._meters[metrics.REVENUE].inc(sum(each.billed_micros for each in charges))
        self.filtered(REPEATED_CLICK, sum(each.filtered is not None for each in charges))
        self.lap("produce")

    def bought(self, purchases: int, sales: Sequence[Sale]) -> None:
        self._meters[metrics.PURCHASES].inc(purchases)
        self._meters[metrics.SALES].inc(len(sales))

    def filtered(self, reason: str, notices: int) -> None:
        self._meters[metrics.FILTERED].labels(reason).inc(notices)

    def repeated(self, requests: int) -> None:
        self._outcomes[outcomes.DUPLICATE].inc(requests)

    def dropped(self, answers: int) -> None:
        if answers:
            self._meters[metrics.API_ANSWERS_DROPPED].inc(answers)

    def batch_done(self, started: float) -> None:
        self._meters[metrics.BATCH_TIME].observe(self.lap("produce") - started)
