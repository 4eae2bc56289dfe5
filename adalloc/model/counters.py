"""What the ledger counts. Both stores and the Redis scripts take their layout from here.

A *unit* is something that a win uses up. Each account has a daily and a total *counter* of every
unit, and a row of a ledger table has a column for each unit, in this order. What only a notice can
tell, such as a click, is a column of `Billing` instead. docs/architecture.md says how to add one.
"""

from enum import IntEnum

import numpy as np


class Unit(IntEnum):
    MONEY = 0  # in micros
    IMPRESSIONS = 1


# The daily limits in the order of `Unit`, then the total ones. These are the campaign file's names.
LIMIT_NAMES = ("daily_budget", "daily_impressions", "total_budget", "total_impressions")

# Plain numbers, which compiled loops can use.
MONEY, IMPRESSIONS = int(Unit.MONEY), int(Unit.IMPRESSIONS)
UNIT_NAMES = tuple(each.name.lower() for each in Unit)
UNITS, COUNTERS = len(Unit), len(LIMIT_NAMES)

# Among an account's counters: the columns of each period and unit, and single ones.
DAILY_COUNTERS, TOTAL_COUNTERS = slice(0, UNITS), slice(UNITS, COUNTERS)
MONEY_COUNTERS = slice(MONEY, None, UNITS)
IMPRESSION_COUNTERS = slice(IMPRESSIONS, None, UNITS)
DAILY_MONEY, TOTAL_MONEY = MONEY, UNITS + MONEY

# By counter.
UNIT_OF = np.arange(COUNTERS) % UNITS
IS_TOTAL = np.arange(COUNTERS) >= UNITS
LIMIT_FIELDS = [  # of a campaign or an advertiser
    name + "_micros" * (unit == MONEY)
    for name, unit in zip(LIMIT_NAMES, UNIT_OF.tolist(), strict=True)
]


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


# In the order of `Unit`.
HELD = slice(Billing.HELD_MONEY, Billing.HELD_MONEY + UNITS)
RELEASED = slice(Billing.RELEASED_MONEY, Billing.RELEASED_MONEY + UNITS)
