"""Priorities: the flight plan, the day plan and serving all compare tiers in this one way.

A tier's value counts so many times that its least outweighs the most of any tier below. An LP over
the tiers then gives each what strict priority would, and of the ways to do that takes the one that
costs the lower tiers least. The order within a tier stays as it is.
"""

from typing import NamedTuple

import numpy as np

from adalloc.allocators.solver.incidence import members_of
from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.catalog import Catalog
from adalloc.model.columns import FIXED
from adalloc.model.counters import IMPRESSIONS, MONEY
from adalloc.model.periods import FOREVER

_MARGIN = 2.0  # between the mean values of two tiers, since single bids vary
_WIDEST = 8.0  # ratio of values that one LP is asked to tell apart, within a tier or below it


class Standing(NamedTuple):
    """Between tiers, a win counts as `importance` × (its value + `lift_micros`).

    A tier counts each one below it at least `base` times, or it would overlook those far below.
    """

    importance: Floats
    lift_micros: Floats  # as for a campaign that pays next to nothing
    base: Floats


def tiers_of(catalog: Catalog) -> Ints:
    """By campaign. A share of voice is a tier just above the rest of its priority."""
    return np.asarray(tier_at(catalog.priority) + (catalog.share_of_voice > 0))


def is_upper(catalog: Catalog) -> Flags:
    """By campaign: whether some other campaign has a lower priority."""
    return np.asarray(catalog.priority > catalog.priority.min(initial=FOREVER))


def tier_at(priority: Ints | int) -> Ints:
    return np.asarray(2 * np.asarray(priority))


def rank_tiers(
    catalog: Catalog,
    offered: Floats,
    most_important: float,
    passback_micros: float = 0.0,
    passback_priority: int = 0,
) -> Floats:
    """Return a row for each tier that has bids, from the lowest: the tier, then its `Standing`.

    `offered` is by campaign and unit, and `passback_micros` is the mean offer of outside demand.
    What a tier needs beyond `most_important` is made up by its lift. That is second best, as it
    draws a budget towards cheap events.
    """
    bids = offered[:, IMPRESSIONS] > 0
    tier = tiers_of(catalog)[bids]
    value = offered[bids, MONEY] / offered[bids, IMPRESSIONS] + catalog.penalty[bids]
    if passback_micros:
        tier, value = np.append(tier, tier_at(passback_priority)), np.append(value, passback_micros)
    rows, to_beat = [], 0.0
    for each in np.unique(tier):
        least, most = value[tier == each].min(), max(value[tier == each].max(), 1)
        importance = np.clip(to_beat / max(least, most / _WIDEST), 1, most_important)
        lift = max(to_beat / importance - least, 0)
        base = np.clip(to_beat / (_WIDEST * value[tier < each].max(initial=1)), 1, importance)
        rows.append((each, importance, lift, base))
        to_beat = importance * (_MARGIN * most + lift)
    return np.array(rows, np.float64).reshape(-1, 4)


def standing_of(ranking: Floats, tiers: Ints) -> Standing:
    """By `rank_tiers`. A tier that had no bids stands as the one below it does."""
    rows = np.vstack([(0, 1, 0, 1), ranking])[np.searchsorted(ranking[:, 0], tiers, "right")]
    return Standing(*rows.T[1:])


def has_auction(catalog: Catalog) -> Flags:
    """By campaign: whether any campaign of its priority bids in an auction."""
    return np.isin(catalog.priority, catalog.priority[catalog.pays != FIXED])


def of_campaigns(ranking: Floats, catalog: Catalog) -> Standing:
    """As served. A tier with an auction is planned alone, with no lift and on its own scale."""
    importance, lift, base = standing_of(ranking, tiers_of(catalog))
    is_alone = has_auction(catalog)
    return Standing(importance, lift * ~is_alone, np.where(is_alone, importance, base))


@compiled_in_place
def softened(strength: float, relative: float) -> float:
    """A slight pull on a tier's bid must not outweigh the tiers below, and a full one is all that
    counts. `relative` is the tier's `base` over its `importance`."""
    return strength * (relative + min(abs(strength), 1.0) * (1 - relative))


def by_account(catalog: Catalog, importance: Floats) -> Floats:
    """From campaigns to accounts. An advertiser is as important as its foremost campaign."""
    members, found = members_of(catalog).tocoo(), np.ones(len(catalog.accounts))
    np.maximum.at(found, members.row, importance[members.col])
    return found
