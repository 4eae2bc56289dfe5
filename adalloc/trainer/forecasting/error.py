"""How far each campaign's traffic may fall below its forecast, going by the deployment's own past.

Each past day is foretold from the others. Over every span of three hours, a day and three days, a
campaign's eligible traffic is then compared with what was foretold. The shortfalls, less what
chance explains, give a standard deviation for that span.
"""

from datetime import date
from typing import Any

import numpy as np
from scipy import sparse

from adalloc.model.arrays import Floats, Ints
from adalloc.model.periods import HOUR, local_date
from adalloc.model.plan import Plan
from adalloc.trainer.forecasting.chance import Sums

_SPAN_HOURS = (3, 24, 72)
_A_DAY = _SPAN_HOURS.index(24)
# What is assumed before any day has been tested, and how many tested days that counts as.
UNTESTED_ERROR, _UNTESTED_DAYS = 0.15, 0.1
_REMEMBERED_DAYS = 28  # the half-life of an error whose days have left the sample


class ForecastError:
    """`seen` and `foreseen` are by segment, day and hour. `bidders` is `TypicalWeek.bidders`,
    and `earlier` is `remembered`."""

    def __init__(self, bidders: Any, seen: Sums, foreseen: Floats, earlier: float) -> None:
        rows = len(foreseen)
        with_site = sparse.vstack([bidders, np.ones((1, rows))], format="csr")
        steps = [
            np.pad(with_site @ each.reshape(rows, -1, _SPAN_HOURS[0]).sum(axis=2), ((0, 0), (1, 0)))
            for each in (*seen, foreseen)
        ]
        self._tested_days = tested = foreseen.any(axis=(0, 2)).sum()
        variance = np.column_stack([_shortfall(steps, span) for span in _SPAN_HOURS])
        # Holidays are rarer than the sample is long.
        variance += max(earlier**2 - variance[-1, _A_DAY], 0)
        self.measured = float(np.sqrt(variance[-1, _A_DAY]))  # for the whole site, over a day
        variance = tested * variance + _UNTESTED_DAYS * UNTESTED_ERROR**2
        self._deviation = np.sqrt(variance / (tested + _UNTESTED_DAYS))
        self.of_a_day = float(self._deviation[-1, _A_DAY])  # with what is assumed

    def over(self, span_ms: Ints, today: Floats) -> Floats:
        """By campaign and span: the standard deviation, as a share of the forecast.

        `today` is by campaign, and adds to it. Beyond the longest span that is tested, bad days
        and good ones average out, though not the error of a typical week made from so few days.
        """
        hours = np.maximum(span_ms / HOUR, 1)
        place = np.interp(hours, _SPAN_HOURS, range(len(_SPAN_HOURS)))
        nearness = np.maximum(1 - np.abs(place[..., None] - np.arange(len(_SPAN_HOURS))), 0)
        tested = np.hypot((self._deviation[:-1, None] * nearness).sum(axis=-1), today[:, None])
        lasting = _SPAN_HOURS[-1] * (1 / hours + 1 / max(24 * self._tested_days, 1))
        return np.asarray(tested * np.sqrt(np.minimum(lasting, 1)))


def remembered(plan: Plan | None, today: date, zone: str) -> float:
    """What is left today of the site's error as the last plan had it."""
    if plan is None:
        return 0.0
    days = max((today - local_date(plan.made_at, zone)).days, 0)
    return float(plan.forecast_error * 0.5 ** (days / _REMEMBERED_DAYS))


def _shortfall(steps: list[Floats], span_hours: int) -> Floats:
    """By row: the variance that the shortfalls over spans of this length imply."""
    length = max(1, min(span_hours // _SPAN_HOURS[0], steps[0].shape[1] - 1))
    totals = (each.cumsum(axis=1) for each in steps)
    seen, noise, foreseen = (each[:, length:] - each[:, :-length] for each in totals)
    # Half of the spans fall short, so their squares are half of the variance.
    squares = 2 * np.minimum(seen - foreseen, 0) ** 2 / (foreseen + 1e-9)
    chance = (noise.sum(axis=1) + 1) / (seen.sum(axis=1) + 1) * (foreseen > 1).sum(axis=1)
    return np.asarray(np.maximum(squares.sum(axis=1) - chance, 0) / (foreseen.sum(axis=1) + 1))
