"""The metrics of the whole deployment, which one worker exports."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from itertools import product

from prometheus_client import generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from adalloc.errors import AdallocError
from adalloc.model.causes import Cause, Why
from adalloc.model.periods import DAY
from adalloc.monitor import metrics
from adalloc.monitor.pace import PACES, STATES
from adalloc.monitor.page import StatusCache
from adalloc.monitor.status import Status

log = logging.getLogger(__name__)


class LedgerMetrics:
    """Thousands of series are slow to write out, so that is done once for each status."""

    def __init__(
        self, status_cache: StatusCache, most_campaigns: int, is_elected: Callable[[], bool]
    ) -> None:
        self._status_cache, self._most, self._is_elected = status_cache, most_campaigns, is_elected
        self._written: tuple[Status | None, bytes] = None, b""

    def text(self) -> bytes:
        if not self._is_elected():
            return b""
        try:
            status = self._status_cache.status()
        except AdallocError as error:  # the process's own metrics matter most just now
            log.debug("no ledger metrics: %s", error)
            return b""
        if self._written[0] is not status:
            self._written = status, generate_latest(_Collector(status, self._most))
        return self._written[1]


class _Collector(Collector):
    def __init__(self, status: Status, most_campaigns: int) -> None:
        self._status, self._most = status, most_campaigns

    def collect(self) -> Iterator[GaugeMetricFamily]:
        status = self._status
        # Alerts name the campaigns that are off pace, so the cap must drop those last.
        ranked = sorted(status.campaigns, key=lambda each: (-each.severity, each.state == "ended"))
        shown = ranked[: self._most]
        for metric, value in (
            (metrics.STREAM_TIME, status.time and datetime.fromisoformat(status.time).timestamp()),
            (metrics.RATIO, status.ratio),
            (metrics.VALUE, status.value_micros),
            (metrics.BOUND, status.optimum_bound_micros),
            (metrics.DRIFT, status.drift),
            (metrics.FORECAST_ERROR, status.forecast_error),
            (metrics.FALLBACK, status.fallback_weight),
            (metrics.OMITTED, len(status.campaigns) - len(shown)),
        ):
            yield family(metric, [((), value)])
        unserved = (((each.reason, each.cause), each.share) for each in status.findings)
        yield family(metrics.UNSERVED, unserved)
        yield family(metrics.NAME, (((each.id, each.name), 1) for each in shown if each.name))
        counts = Counter((each.state, each.pace) for each in status.campaigns)
        yield family(metrics.CAMPAIGNS, ((key, counts[key]) for key in product(STATES, PACES)))
        off_pace = (
            ((each.id, each.pace, _label(each.cause, each.rivals) or each.why), each.off_by)
            for each in shown
            if each.off_by
        )
        yield family(metrics.OFF_PACE, off_pace)
        whys = ((each.id, _label(each.flight_cause, each.flight_rivals)) for each in shown)
        yield family(metrics.FLIGHT_WHY, ((labels, 1) for labels in whys if labels[1]))
        yield from self._balances()
        holding = [
            each for each in shown if each.show_rate or each.held_micros or each.total_clicks
        ]
        for fields, among in ((metrics.BY_CAMPAIGN, shown), (metrics.BY_HOLDING_CAMPAIGN, holding)):
            for field, metric in fields.items():
                yield family(metric, (((each.id,), getattr(each, field)) for each in among))

    def _balances(self) -> Iterator[GaugeMetricFamily]:
        """Under the same cap on series as the campaigns, with those that end soonest first."""
        prepaid = [
            (math.inf if each.days_left is None else each.days_left * DAY / 1000, each)
            for each in self._status.advertisers
            if each.balance_micros is not None
        ]
        shown = sorted(prepaid, key=lambda pair: pair[0])[: self._most]
        yield family(metrics.BALANCE, (((each.id,), each.balance_micros) for _, each in shown))
        yield family(metrics.BALANCE_TIME, (((each.id,), seconds) for seconds, each in shown))


def _label(cause: str | None, rivals: tuple[str, ...]) -> str:
    """Name the cause without figures or ranking, or every plan would start a new series."""
    return Why(Cause[cause.upper()], rivals=tuple(sorted(rivals))).text() if cause else ""


def family(
    metric: metrics.Metric, samples: Iterable[tuple[tuple[str, ...], object]]
) -> GaugeMetricFamily:
    made = GaugeMetricFamily(metric.name, metric.help, labels=metric.labels)
    for labels, value in samples:
        if isinstance(value, int | float):
            made.add_metric(labels, value)
    return made
