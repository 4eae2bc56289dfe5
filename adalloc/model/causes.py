"""Why a campaign falls short of its goal, from what becomes of its traffic.

A replay counts that, and a flight plan forecasts it. Either way the cause is something whose
removal would shrink the shortfall.
"""

from collections.abc import Sequence
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from adalloc.model.arrays import Floats
from adalloc.model.counters import Results

RIVALS_NAMED = 3
FULL = 0.98  # of a limit: once this much is used, it is what stops a campaign
TRIFLE = 0.02  # of a campaign's traffic
_FEW_BIDS, _MOST = 20, 0.8


class Cause(IntEnum):
    # These lose it traffic that it is eligible for.
    OUTBID = 0
    HELD_BACK = 1
    NO_NOTICES = 2
    FREQUENCY_CAP = 3
    ADVERTISER_BUDGET = 4
    DAILY_BUDGET = 5  # its own limits, in the order of its counters
    DAILY_LIMIT = 6
    TOTAL_BUDGET = 7
    TOTAL_LIMIT = 8
    WEEKLY_BUDGET = 9
    MONTHLY_BUDGET = 10
    # These keep traffic that matches it from being eligible.
    BELOW_FLOOR = auto()
    BLOCKED = auto()
    NO_MARKUP = auto()
    INSECURE = auto()
    LATE_START = auto()
    OFF_SCHEDULE = auto()  # only what it could have won
    NOT_RUNNING = auto()
    # These are what is left.
    TOO_LITTLE_TRAFFIC = auto()
    NO_TRAFFIC = auto()
    NO_WINS = auto()
    UNKNOWN = auto()
    TARGET_RETURN = auto()

    @property
    def label(self) -> str:
        return self.name.lower()


LOSSES = int(Cause.BELOW_FLOOR)  # how many causes lose eligible traffic
# How many have a column in stored plans, and so must keep their numbers.
STORED = int(Cause.NOT_RUNNING)

_TEXTS = {
    Cause.OUTBID: "other campaigns won {} of its traffic",
    Cause.TARGET_RETURN: "its target return cannot be met, as it would have to bid under the floor",
    Cause.HELD_BACK: "the allocator held it back from {} of its traffic",
    Cause.NO_NOTICES: "its notices have stopped, so it is slowed down",
    Cause.FREQUENCY_CAP: "its frequency cap shut it out of {} of its traffic",
    Cause.ADVERTISER_BUDGET: "its advertiser's budget is too small for its campaigns",
    Cause.DAILY_BUDGET: "its daily budget is too small for its goal",
    Cause.DAILY_LIMIT: "its daily limit is too small for its goal",
    Cause.TOTAL_BUDGET: "its total budget is too small for its goal",
    Cause.TOTAL_LIMIT: "its total limit is too small for its goal",
    Cause.WEEKLY_BUDGET: "its weekly budget is too small for its goal",
    Cause.MONTHLY_BUDGET: "its monthly budget is too small for its goal",
    Cause.BELOW_FLOOR: "{} of its bids were under the floor",
    Cause.BLOCKED: "the requests' terms blocked {} of its bids",
    Cause.NO_MARKUP: "it had no creative to suit {} of its traffic",
    Cause.INSECURE: "it uses http, and {} of its traffic asked for https",
    Cause.LATE_START: "serving began late in its day",
    Cause.OFF_SCHEDULE: "its hours and weekdays leave out traffic that it needs",
    Cause.NOT_RUNNING: "all its traffic came outside its flight or its hours",
    Cause.TOO_LITTLE_TRAFFIC: "too little traffic: all of it would deliver {}",
    Cause.NO_TRAFFIC: "no event in the log matched it",
    Cause.NO_WINS: "it has won nothing: check its targeting and bids",
    Cause.UNKNOWN: "too little traffic matches it, or it is outbid",
}
_FORECAST_TEXTS = _TEXTS | {
    Cause.OUTBID: "other campaigns win {} of its traffic",
    Cause.FREQUENCY_CAP: "its frequency cap shuts it out of {} of its traffic",
    # A forecast holds only the bids that meet their floor.
    Cause.NO_TRAFFIC: "no traffic matches it in its hours, or it bids under the floor",
}


class Why(NamedTuple):
    cause: Cause
    share: float | None = None  # of its traffic; or of its goal, if there is too little traffic
    rivals: tuple[str, ...] = ()  # the campaigns that win most of its traffic, if it is outbid

    def text(self, *, is_forecast: bool = True) -> str:
        """With no share it has no figure, and so suits a metric's label."""
        figure = "only part" if self.cause == Cause.TOO_LITTLE_TRAFFIC else "some"
        figure = figure if self.share is None else f"{self.share:.0%}"
        text = (_FORECAST_TEXTS if is_forecast else _TEXTS)[self.cause].format(figure)
        return f"{text}: {', '.join(self.rivals)}" if self.rivals else text


def why_short(
    delivered: float,
    won: float,
    lost: Floats,
    rivals: Sequence[str] = (),
    *,
    before: float = 0.0,
    sees_traffic: bool = True,
) -> Why:
    """The cause of delivering only this share of a goal.

    `won` counts events, and so does `lost`, by cause. It must leave out the events that were lost
    because the goal itself was met, as on the good days of a daily goal. `before` is the
    share that was delivered before these events. Without `sees_traffic`, nothing is known of events
    that went to others or matched nobody.
    """
    lost = np.concatenate([lost, np.zeros(len(Cause) - len(lost))])  # np.pad is far slower
    eligible = float(won + lost[:LOSSES].sum())
    # Traffic outside its flight is blamed only for want of any other.
    lost[Cause.NOT_RUNNING] *= not lost[: Cause.NOT_RUNNING].any() and not won
    loss, bar = Cause(int(lost[:LOSSES].argmax())), Cause(LOSSES + int(lost[LOSSES:].argmax()))
    barred = Why(bar, float(lost[bar] / (lost[bar] + eligible or 1)))
    if not eligible:
        return barred if lost[bar] else Why(Cause.NO_TRAFFIC if sees_traffic else Cause.NO_WINS)

    # What it delivers is the product of these two shares, and the smaller takes the blame. But
    # more traffic is no help to a campaign that has used up a limit.
    win_rate = won / eligible
    supply = (delivered - before) / max(1 - before, 1e-9) / win_rate if won else np.inf
    is_limited = loss >= Cause.ADVERTISER_BUDGET and lost[loss] > TRIFLE * eligible
    if lost[loss] and (is_limited or win_rate <= supply):
        named = tuple(rivals[:RIVALS_NAMED]) if loss == Cause.OUTBID else ()
        return Why(loss, float(lost[loss] / eligible), named)
    makes_up_half = lost[bar] * supply > eligible * max(1 - supply, 0) / 2
    if makes_up_half:
        return barred
    if not sees_traffic:
        return Why(Cause.UNKNOWN)
    # Rounded, it must not read 100%.
    return Why(Cause.TOO_LITTLE_TRAFFIC, min(before + (1 - before) * supply, 0.99))


def outbid_and_capped(lost: Floats, outbid: Floats, capped: Floats) -> tuple[Floats, Floats]:
    """Share out the events `lost` to rivals or to a frequency cap.

    The other two are what the campaign would gain without its rivals, and without its cap. The rest
    needs both to go, and is put down to the one that costs it more.
    """
    capped = np.where(capped > outbid, lost - outbid, capped).clip(0, lost)
    return lost - capped, capped


def misses_target(results: Sequence[int]) -> bool:
    """From a campaign's row of a table of `Results`: whether most of its bids were under the
    floor."""
    return results[Results.TARGET_BIDS_UNDER_FLOOR] > max(
        _FEW_BIDS, _MOST * results[Results.TARGET_BIDS]
    )


def own_limit(counter: int) -> Cause:
    return Cause(Cause.DAILY_BUDGET + counter)
