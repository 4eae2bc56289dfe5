"""What the ledger counts. Both stores and the Redis scripts take their layout from here.

A *unit* is something that a win uses up, and a row of a ledger table has a column for each. An
account has a *counter* for each of `LIMITS`: one unit, over one of `model.windows`. What only a
notice can tell, such as a click, is a column of `Billing` instead. docs/architecture.md says how to
add a limit.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from adalloc.model.arrays import Array
from adalloc.model.windows import DAY_WINDOW, FOR_EVER


class Unit(IntEnum):
    MONEY = 0  # in micros
    IMPRESSIONS = 1


# Plain numbers, which compiled loops can use.
MONEY, IMPRESSIONS = int(Unit.MONEY), int(Unit.IMPRESSIONS)


class Limit(NamedTuple):
    name: str  # in a campaign file
    unit: int
    window: str


# Every unit has a daily and a total limit, and those come first, in the order of `Unit`.
LIMITS = (
    Limit("daily_budget", MONEY, DAY_WINDOW),
    Limit("daily_impressions", IMPRESSIONS, DAY_WINDOW),
    Limit("total_budget", MONEY, FOR_EVER),
    Limit("total_impressions", IMPRESSIONS, FOR_EVER),
    Limit("weekly_budget", MONEY, "week"),
    Limit("monthly_budget", MONEY, "month"),
)

UNIT_NAMES = tuple(each.name.lower() for each in Unit)
UNITS, COUNTERS = len(Unit), len(LIMITS)

# By counter.
LIMIT_NAMES = tuple(each.name for each in LIMITS)
LIMIT_FIELDS = [each.name + "_micros" * (each.unit == MONEY) for each in LIMITS]
UNIT_OF = np.array([each.unit for each in LIMITS])
IS_DAILY = np.array([each.window == DAY_WINDOW for each in LIMITS])
IS_TOTAL = np.array([each.window == FOR_EVER for each in LIMITS])

# Among an account's counters.
DAILY_COUNTERS, TOTAL_COUNTERS = slice(0, UNITS), slice(UNITS, 2 * UNITS)
MONEY_COUNTERS, IMPRESSION_COUNTERS = (np.flatnonzero(unit == UNIT_OF) for unit in Unit)
DAILY_MONEY, TOTAL_MONEY = MONEY, UNITS + MONEY


def by_unit(combine: np.ufunc, by_counter: Array) -> Array:
    """From a column for each counter to one for each unit, by `np.minimum` or `np.add`."""
    return np.column_stack([combine.reduce(by_counter[:, unit == UNIT_OF], 1) for unit in Unit])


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


# In the order of `Unit`.
HELD = slice(Billing.HELD_MONEY, Billing.HELD_MONEY + UNITS)
RELEASED = slice(Billing.RELEASED_MONEY, Billing.RELEASED_MONEY + UNITS)
