"""One campaign's delivery against plan over its flight, as the lines that the status page draws."""

from datetime import date, timedelta

import numpy as np
from msgspec import Struct

from adalloc.engine.commit import DAYS_KEPT
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import DAILY_COUNTERS, TOTAL_COUNTERS, UNIT_NAMES
from adalloc.model.ledger import TOTAL, Ledger, LedgerTable, day_table
from adalloc.model.money import NO_LIMIT
from adalloc.model.periods import BEGINNING, day_end, day_start, local_date
from adalloc.model.plan import Plan
from adalloc.monitor.flights import flights_at
from adalloc.monitor.pace import delivery_at

Point = tuple[int, float]  # a time, and the amount reached by then
Line = list[Point]


class Chart(Struct):
    """A campaign with no flight is drawn from its first kept day to the end of today."""

    unit: str  # money, impressions or clicks
    zone: str
    goal: int | None  # its total
    delivered: Line
    projected: Line
    even: Line  # its total spread by the clock, or its daily limit day after day
    range: tuple[float, float] | None  # of where its flight ends, as shares of the goal
    chance: float | None  # that its flight finishes
    first_day: date | None
    last_day: date | None
    total_spend_micros: int = 0  # as billed, like the next
    total_impressions: int = 0


def chart_dates(catalog: Catalog, at: int, now: int) -> list[date]:
    """Return the dates whose tables the chart reads. Other zones take up to two of the dates
    kept."""
    today = local_date(now, catalog.campaigns[at].timezone)
    return [today - timedelta(ago) for ago in reversed(range(DAYS_KEPT - 2))]


def chart_of(
    catalog: Catalog, at: int, ledger: Ledger, plan: Plan | None, now: int, since: int | None
) -> Chart:
    used = ledger.used(catalog, now)
    flights, today = (
        flights_at(catalog, used, plan, now, since),
        delivery_at(catalog, used, plan, now),
    )
    campaign = catalog.campaigns[at]
    (start, end), zone = campaign.flight, campaign.timezone
    has_flight = flights.delivered[at] >= 0
    unit = int(flights.unit[at] if has_flight else today.in_impressions[at])
    daily, total = (int(catalog.limit[at, each][unit]) for each in (DAILY_COUNTERS, TOTAL_COUNTERS))
    delivered = _delivered(catalog, at, unit, ledger, now)
    (first, at_first), (last, done) = delivered[0], delivered[-1]

    projected: Line = []
    even: Line = []
    if has_flight:
        even = [(first if start == BEGINNING else start, 0), (end, total)]
        if now < end and flights.projected[at] >= 0:
            ends = delivered[-1], (end, float(flights.projected[at] * total))
            projected = [ends[0], *_on_the_way(plan, int(flights.row[at]), *ends), ends[1]]
    elif start <= now < end and not catalog.paused[at]:
        midnight = day_end(local_date(now, zone), zone)
        to_come = float(today.projected[at, unit] - today.done[at, unit])
        projected = [(last, done), (min(midnight, end), done + to_come)]
        if daily != NO_LIMIT:
            days = (local_date(now, zone) - local_date(first, zone)).days + 1
            even = [(first, at_first), (min(midnight, end), at_first + daily * days)]
    goal = None if total == NO_LIMIT else total
    low, high, chance = (float(each[at]) for each in (flights.low, flights.high, flights.chance))
    likely, finishes = ((low, high), chance) if chance >= 0 else (None, None)
    name = UNIT_NAMES[unit]
    return Chart(name, zone, goal, delivered, projected, even, likely, finishes, *campaign.dates)


def _delivered(catalog: Catalog, at: int, unit: int, ledger: Ledger, now: int) -> Line:
    """Counted back from the total, since the first days of a long flight are not kept."""
    (start, end), zone = catalog.campaigns[at].flight, catalog.campaigns[at].timezone

    def amount(table: LedgerTable) -> int:
        return int(ledger.table(table, catalog.ledger_rows)[catalog.row[at], unit])

    reached, time = amount(TOTAL), max(start, min(now, end))
    line: Line = [(time, reached)]
    days = chart_dates(catalog, at, now)
    first = next((day for day in days if amount(day_table(day))), days[-1])
    for day in reversed(days):
        if (day_began := max(day_start(day, zone), start)) < time and (
            day >= first or len(line) == 1
        ):
            reached = max(0, reached - amount(day_table(day)))
            line.append((time := day_began, reached))
    if not reached and BEGINNING < start < time:
        line.append((start, 0))
    return line[::-1]


def _on_the_way(plan: Plan | None, row: int, first: Point, last: Point) -> Line:
    """The plan's points between these two, scaled to join them.

    A plan asks for the whole of a goal, even one that it does not expect to reach.
    """
    if row == NONE or plan is None or (flights := plan.flights) is None:
        return []
    path = flights.planned[row]
    if len(flights.expected) and not flights.finishes[row]:
        path = np.append(0, flights.expected[row].cumsum())
    ends = np.interp([first[0], last[0]], flights.edges, path)
    points = zip(flights.edges.tolist(), np.interp(path, ends, [first[1], last[1]]), strict=True)
    return [(time, float(amount)) for time, amount in points if first[0] < time < last[0]]
