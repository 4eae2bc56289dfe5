"""The limits that an account may have, and what the ledger counts.

A limit is a row of `LIMITS`: a unit, over one of `model.periods`. The commit, billing and repair
keep each limit exactly, in its own unit. The allocators and the planner know only wins, so for them
a limit on impressions or on clicks is a limit on the wins that should bring so many. They have a
*counter* for money or wins in each window, which the tightest of its limits sets: see `in_wins`.
docs/architecture.md says how to add a limit.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from adalloc.model.arrays import Array, Floats, Ints, numbered
from adalloc.model.money import MAX_LIMIT, NO_LIMIT
from adalloc.model.periods import DAY_WINDOW, FOR_EVER


class Unit(IntEnum):
    MONEY = 0  # in micros
    IMPRESSIONS = 1
    CLICKS = 2


# Plain numbers, which compiled loops can use.
MONEY, IMPRESSIONS, CLICKS = int(Unit.MONEY), int(Unit.IMPRESSIONS), int(Unit.CLICKS)
UNITS = 2  # that a win itself takes or holds: the first two. Only a notice tells of the others.
UNIT_NAMES = tuple(each.name.lower() for each in Unit)


class Limit(NamedTuple):
    name: str  # in a campaign file
    unit: int
    window: str

    @property
    def field(self) -> str:
        """Its name in a `Campaign`."""
        return self.name + "_micros" * (self.unit == MONEY)


# The first four must stay in this order. Add new ones at the end.
LIMITS = (
    Limit("daily_budget", MONEY, DAY_WINDOW),
    Limit("daily_impressions", IMPRESSIONS, DAY_WINDOW),
    Limit("total_budget", MONEY, FOR_EVER),
    Limit("total_impressions", IMPRESSIONS, FOR_EVER),
    Limit("weekly_budget", MONEY, "week"),
    Limit("monthly_budget", MONEY, "month"),
    Limit("daily_clicks", CLICKS, DAY_WINDOW),
    Limit("total_clicks", CLICKS, FOR_EVER),
)
LIMIT_FIELDS = [each.field for each in LIMITS]
BUDGET_NAMES = tuple(each.name for each in LIMITS if each.unit == MONEY)
GOAL_NAMES = tuple(each.name for each in LIMITS if each.unit != MONEY)

# By limit: the counter that it is paced by.
_PACED, COUNTER_OF = numbered([(min(each.unit, IMPRESSIONS), each.window) for each in LIMITS])

# By counter. Each is named after the first of its limits.
COUNTER_ROWS = tuple(
    Limit(LIMITS[COUNTER_OF.tolist().index(at)].name, *each) for at, each in enumerate(_PACED)
)
COUNTERS = len(COUNTER_ROWS)
UNIT_OF = np.array([each.unit for each in COUNTER_ROWS])
IS_DAILY = np.array([each.window == DAY_WINDOW for each in COUNTER_ROWS])
IS_TOTAL = np.array([each.window == FOR_EVER for each in COUNTER_ROWS])

# Among an account's counters.
DAILY_COUNTERS, TOTAL_COUNTERS = slice(0, UNITS), slice(UNITS, 2 * UNITS)
MONEY_COUNTERS, IMPRESSION_COUNTERS = (np.flatnonzero(unit == UNIT_OF) for unit in range(UNITS))
DAILY_MONEY, TOTAL_MONEY = MONEY, UNITS + MONEY


def by_unit(combine: np.ufunc, by_counter: Array) -> Array:
    """Combine the counters into a column for money and one for wins, by `np.minimum` or
    `np.add`."""
    return np.column_stack(
        [combine.reduce(by_counter[:, unit == UNIT_OF], 1) for unit in range(UNITS)]
    )


def in_wins(booked: Ints, per_win: Floats | None = None) -> tuple[Ints, Ints]:
    """Return the limit of each account's counters, and the unit of the booked limit that sets it.

    `booked` has a column for each of `LIMITS`. `per_win` says how much of each unit but money a win
    brings, by account; where that is 0, the limit does not bind. By default it is one impression.
    """
    if per_win is None:
        per_win = np.array([[unit < UNITS for unit in Unit]], np.float64)
    limit, unit = np.full((len(booked), COUNTERS), NO_LIMIT), np.tile(UNIT_OF, (len(booked), 1))
    for each, counter, amount in zip(LIMITS, COUNTER_OF.tolist(), booked.T, strict=True):
        if each.unit != MONEY:
            rate = per_win[:, each.unit]
            wins = np.minimum(np.rint(amount / np.where(rate > 0, rate, 1)), MAX_LIMIT)
            amount = np.where((amount == NO_LIMIT) | (rate == 0), NO_LIMIT, wins).astype(np.int64)
        is_tighter = amount < limit[:, counter]
        limit[is_tighter, counter], unit[is_tighter, counter] = amount[is_tighter], each.unit
    return limit, unit


class Billing(IntEnum):
    """The columns of the ledger's `billing` tables, for campaigns that hold before they bill.

    Each only rises. The room in a limit is limit − billed − (held − released).
    """

    HELD_MONEY = 0
    HELD_WINS = 1
    RELEASED_MONEY = 2
    RELEASED_WINS = 3
    UNBILLED_MONEY = 4  # delivered, but past a limit
    UNBILLED_IMPRESSIONS = 5
    UNBILLED_CLICKS = 6
    CLICKS = 7  # billed


class Heard(IntEnum):
    """The columns of the ledger's `notes-heard` tables: what notices said, whatever they billed."""

    SHOWN = 0  # holds whose ad was shown, by the word of an impression or a click
    IMPRESSION_NOTICES = 1
    CLICK_NOTICES = 2
    CANCELS = 3


class Results(IntEnum):
    """The columns of the ledger's `notes-results` tables. Nothing is billed or limited by them."""

    REPORTED_IMPRESSIONS = 0  # of wins that were billed at the decision
    ORDERS = 1
    SALES = 2  # in micros
    HALO_SALES = 3
    EXPECTED_CLICKS = 4  # in millionths
    REPEATED_CLICKS = 5
    SAVED = 6  # micros by which winning bids exceeded their prices; dated in UTC
    TARGET_BIDS = 7  # that were set by a target return
    TARGET_BIDS_UNDER_FLOOR = 8


# Money, and then wins.
HELD = slice(Billing.HELD_MONEY, Billing.HELD_MONEY + UNITS)
RELEASED = slice(Billing.RELEASED_MONEY, Billing.RELEASED_MONEY + UNITS)
