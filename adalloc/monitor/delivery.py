"""Each account's day so far: its goal, how much of the day has gone, and where it will end."""

from typing import NamedTuple

import numpy as np

from adalloc.allocators.book import Book
from adalloc.allocators.steering import Course, course_of, steered_price
from adalloc.compiled import compiled
from adalloc.model.arrays import Floats, Ints
from adalloc.model.bound import campaign_prices
from adalloc.model.catalog import NONE, TOTAL_MONEY, Catalog
from adalloc.model.money import NO_LIMIT
from adalloc.model.plan import Plan, positions


class Delivery(NamedTuple):
    """By account, and where there are two columns in micros and impressions."""

    done: Ints
    goal: Floats  # a daily limit or today's part of a total, whichever is less; or inf
    elapsed: Floats  # the share of today's eligible traffic that has gone by
    projected: Floats

    def share_of_goal(self, amounts: Floats | Ints) -> Floats:
        """In the unit that is nearer its goal; NaN for an account with no limit."""
        share = np.divide(amounts, self.goal, out=np.ones(self.goal.shape), where=self.goal > 0)
        return np.where(np.isfinite(self.goal).any(axis=1), share.max(axis=1), np.nan)


def delivery_at(catalog: Catalog, used: Ints, plan: Plan | None, now: int) -> Delivery:
    """By the plan where it was made on the account's present day, and otherwise by the clock."""
    start, end = catalog.day_bounds(now)
    done = used[:, :2]
    at_dawn = catalog.limit[:, 2:] - used[:, 2:] + done
    total = at_dawn * catalog.share_of_flight(start, end)[:, None]
    first, last = (np.clip(edge, *catalog.account_flight.T) for edge in (start, end))
    elapsed = np.clip((now - first) / np.maximum(last - first, 1), 0, 1)
    to_come = done * ((1 - elapsed) / np.maximum(elapsed, 1e-9))[:, None]

    if plan is not None and plan.accounts:
        row = positions(catalog.accounts, plan.accounts)
        planned = (row != NONE) & (start <= plan.made_at) & (plan.made_at < end)
        knot = float(np.interp(now, plan.knots, range(len(plan.knots))))
        before, after = (plan.elapsed[row, at] for at in (int(knot), int(np.ceil(knot))))
        elapsed = np.where(planned, before + (after - before) * (knot % 1), elapsed)
        left = (1 - elapsed) / np.maximum(1 - plan.elapsed[row, 0], 1e-9)
        foreseen = (plan.projected - plan.delivered)[row] * np.minimum(left, 1)[:, None]
        to_come = np.where(planned[:, None], foreseen, to_come)

        account, counter = catalog.resources
        rows = plan.resource_rows(catalog)
        kept = (counter >= TOTAL_MONEY) & (rows != NONE) & planned[account]
        place = account[kept], counter[kept] - TOTAL_MONEY
        total[place] = at_dawn[place] - plan.reserve[rows[kept], 0]

    limits = np.concatenate([catalog.limit[:, :2], np.maximum(total, 0)], axis=1)
    goal = np.where(catalog.limit == NO_LIMIT, np.inf, limits).reshape(-1, 2, 2).min(axis=1)
    room = np.maximum(goal - done, 0)
    fits = np.divide(room, to_come, out=np.ones(room.shape), where=to_come > room)
    return Delivery(done, goal, elapsed, done + to_come * fits.min(axis=1, keepdims=True))


def prices_at(catalog: Catalog, used: Ints, plan: Plan, now: int) -> Floats:
    """What `adaptive` charges each campaign just now for a micro and for an impression."""
    # Steering reads nothing of a book but these two.
    unread = Book._make([np.zeros(0)] * len(Book._fields))
    book = unread._replace(limit=catalog.limit, used=used)
    return campaign_prices(
        catalog, _prices(course_of(plan, catalog), book, *catalog.resources, now)
    )


@compiled
def _prices(course: Course, book: Book, account: Ints, counter: Ints, now: int) -> Floats:
    price = np.zeros(len(account))
    for at in range(len(account)):
        if course.resource[account[at], counter[at]] != NONE:
            price[at] = steered_price(course, book, account[at], counter[at], now, now)
    return price
