"""Each advertiser's statement for a calendar month on its own clock.

A statement's closing balance is its opening balance, plus credits, less its total; and the total is
charges less penalties. That holds in micros, and apart from them in cents, which are what is paid.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from datetime import date
from typing import Literal

from msgspec import Struct

from adalloc.errors import InputError, NotFoundError
from adalloc.model.money import MICROS
from adalloc.model.periods import DAY, day_start, local_date, rfc3339
from adalloc.model.prepaid import Funds, Switch
from adalloc.reports import sql
from adalloc.reports.changes import ChangeRow, read_changes
from adalloc.reports.manifest import Manifest
from adalloc.reports.penalties import shortfalls
from adalloc.reports.reader import Facts, read_facts
from adalloc.settings import Settings
from adalloc.text import quoted

_CENT = MICROS // 100
_PURCHASE_WINDOW_MS = 7 * DAY


class Line(Struct, kw_only=True):
    """A charge for what a campaign delivered; or a penalty, below zero, for what it did not."""

    kind: Literal["charge", "penalty"]
    campaign: str
    name: str | None = None
    impressions: int
    clicks: int = 0
    amount_micros: int
    amount_cents: int = 0


class CreditLine(Struct, kw_only=True):
    day: date
    reference: str
    amount_micros: int  # below zero for a refund
    amount_cents: int = 0


class Invoice(Struct, kw_only=True):
    """A balance below zero is what the advertiser owes."""

    advertiser: str | None  # None for the campaigns that have none, each on its own clock
    name: str | None
    timezone: str | None
    opening_micros: int
    opening_cents: int
    credits: list[CreditLine]
    lines: list[Line]
    total_micros: int
    total_cents: int
    closing_micros: int
    closing_cents: int
    prepaid_balance_micros: int | None  # what it could still spend as the month ended
    is_final: bool
    notices_may_come: bool
    purchases_may_come: bool
    has_gap: bool
    notes: list[str]  # the four above, in sentences


class Invoices(Struct):
    month: str
    currency: str
    invoices: list[Invoice]


def make_invoices(settings: Settings, month: str, advertiser: str | None = None) -> Invoices:
    """Make a month's invoices: one advertiser's, or of all that have a line, credit or balance."""
    if not re.fullmatch(r"(19[7-9]\d|2\d\d\d)-(0[1-9]|1[0-2])", month, re.ASCII):
        raise InputError(f"month: {quoted(month)} is not a month like 2026-06")
    books = read_facts(settings, lambda facts: _Books(facts, date.fromisoformat(f"{month}-01")))
    if advertiser is None:
        found = list(map(books.invoice, books.advertisers()))
        found = [each for each in found if each.lines or each.credits or each.opening_cents]
    elif advertiser in books.advertisers():
        found = [books.invoice(advertiser)]
    else:
        raise NotFoundError(f"the facts have no advertiser {quoted(advertiser)}")
    return Invoices(month, settings.currency, found)


def in_cents(amounts_micros: Sequence[int]) -> list[int]:
    """Each within a cent of its amount, and together their sum to the nearest cent.

    All are rounded down, and the cents that are left go to the largest remainders.
    """
    total = sum(amounts_micros)
    rounded = (abs(total) + _CENT // 2) // _CENT * (-1 if total < 0 else 1)
    cents = [each // _CENT for each in amounts_micros]
    by_remainder = sorted(range(len(cents)), key=lambda at: -(amounts_micros[at] % _CENT))
    for at in by_remainder[: rounded - sum(cents)]:
        cents[at] += 1
    return cents


class _Books:
    """Every line and credit up to one month, by advertiser and by the first day of each month."""

    def __init__(self, facts: Facts, month: date) -> None:
        self._manifest, self._month = facts.manifest, month
        self._next_month = date(month.year + month.month // 12, month.month % 12 + 1, 1)
        self._lines: dict[str | None, dict[date, list[Line]]] = defaultdict(
            lambda: defaultdict(list)
        )
        self._changes: dict[str, dict[str, list[ChangeRow]]] = defaultdict(
            lambda: defaultdict(list)
        )
        for change in read_changes(facts):
            self._changes[change.kind][change.record].append(change)
        self._campaign_zones: dict[str | None, set[str]] = defaultdict(set)
        for versions in self._changes["campaign"].values():
            if (latest := _latest(versions)) and latest.timezone:
                self._campaign_zones[latest.advertiser].add(latest.timezone)
        self._add_charges(facts)
        self._add_penalties(facts)

    def advertisers(self) -> list[str | None]:
        named = {*self._lines, *self._changes["advertiser"], *self._changes["credit"]}
        return sorted(named, key=lambda name: (name is None, name))

    def invoice(self, advertiser: str | None) -> Invoice:
        versions = self._changes["advertiser"].get(advertiser or "", [])
        record = _latest(versions)
        zones = sorted(self._campaign_zones[advertiser]) or ["UTC"]
        if advertiser is not None:  # as `model.advertiser` chooses it
            zones = [(record and record.timezone) or zones[0]]
        start = min(day_start(self._month, zone) for zone in zones)
        end = max(day_start(self._next_month, zone) for zone in zones)
        lines, credits = self._lines[advertiser], self._credits(advertiser, zones[0])

        # Month by month, so that a balance in cents is that of the invoices as they were sent.
        opening_micros = opening_cents = closing_micros = closing_cents = 0
        for month in sorted({*lines, *credits, self._month}):
            opening_micros, opening_cents = closing_micros, closing_cents
            closing_micros += _micros(credits[month]) - _micros(lines[month])
            closing_cents += _round(credits[month]) - _round(lines[month])

        switches = [
            Switch(each.id, is_on=each.is_prepaid, billed_micros=each.billed_micros or 0)
            for each in versions
            if each.is_prepaid is not None and each.ts < end
        ]
        funds = Funds(credited_micros=sum(map(_micros, credits.values())), switches=tuple(switches))
        billed = _micros([e for month in lines.values() for e in month if e.kind == "charge"])
        manifest, own = self._manifest, lines[self._month]
        closes_at, has_gap = manifest.closes_at(end), bool(manifest.gaps_between(start, end))
        is_live = not manifest.is_replay
        notices = is_live and manifest.complete_to < closes_at
        purchases = is_live and manifest.complete_to < closes_at + _PURCHASE_WINDOW_MS
        return Invoice(
            advertiser=advertiser,
            name=record.name if record else None,
            timezone=zones[0] if len(zones) == 1 else None,
            opening_micros=opening_micros,
            opening_cents=opening_cents,
            credits=credits[self._month],
            lines=own,
            total_micros=_micros(own),
            total_cents=sum(each.amount_cents for each in own),
            closing_micros=closing_micros,
            closing_cents=closing_cents,
            prepaid_balance_micros=funds.balance_micros(billed) if funds.is_prepaid else None,
            is_final=is_live and not (notices or has_gap),
            notices_may_come=notices,
            purchases_may_come=purchases,
            has_gap=has_gap,
            notes=list(_notes(manifest, start, end, notices, purchases)),
        )

    def _add_charges(self, facts: Facts) -> None:
        """Add charges on the dates that the ledger billed them to, so a month agrees with its
        budget."""
        found = facts.select(
            f"""SELECT advertiser, date_trunc('month', coalesce(advertiser_day, day))::DATE AS m,
                campaign, sum(impressions) AS i, sum(clicks) AS c, sum(spend_micros) AS s
            FROM {sql.FILES} WHERE campaign IS NOT NULL AND m <= $month
            GROUP BY ALL HAVING i + c + s > 0 ORDER BY campaign""",
            self._manifest.files_of("rollups", span=(0, self._after_the_month())),
            month=self._month,
        )
        for advertiser, month, campaign, impressions, clicks, spend in found:
            line = Line(
                kind="charge",
                campaign=campaign,
                name=self._name_of(campaign),
                impressions=impressions,
                clicks=clicks,
                amount_micros=spend,
            )
            self._lines[advertiser][month].append(line)

    def _add_penalties(self, facts: Facts) -> None:
        manifest, campaigns = self._manifest, self._changes["campaign"]
        contracts = sorted(n for n in campaigns if any(v.penalty_micros for v in campaigns[n]))
        if not contracts or manifest.first_ts is None:
            return
        delivered: dict[str, dict[date, int]] = defaultdict(dict)
        for campaign, day, impressions in facts.select(
            f"""SELECT campaign, day, sum(impressions) FROM {sql.FILES}
            WHERE campaign IN (SELECT unnest($contracts)) AND day IS NOT NULL GROUP BY ALL""",
            manifest.files_of("rollups", span=(0, self._after_the_month())),
            contracts=contracts,
        ):
            delivered[campaign][day] = impressions
        span = manifest.first_ts, min(manifest.complete_to, self._after_the_month())
        for name in contracts:
            facts.check_time()
            short: Counter[tuple[str | None, date]] = Counter()
            owed: Counter[tuple[str | None, date]] = Counter()
            for each in shortfalls(campaigns[name], delivered[name], *span):
                if each.day < self._next_month:
                    short[each.advertiser, each.day.replace(day=1)] += each.impressions
                    owed[each.advertiser, each.day.replace(day=1)] += each.penalty_micros
            for (advertiser, month), micros in owed.items():
                line = Line(
                    kind="penalty",
                    campaign=name,
                    name=self._name_of(name),
                    impressions=short[advertiser, month],
                    amount_micros=-micros,
                )
                self._lines[advertiser][month].append(line)

    def _credits(self, advertiser: str | None, zone: str) -> dict[date, list[CreditLine]]:
        """A reference counts once, though a Redis that had lost it may have taken it again."""
        first: dict[str | None, ChangeRow] = {}
        for each in self._changes["credit"].get(advertiser or "", ()):
            first.setdefault(each.reference, each)
        by_month = defaultdict(list)
        for reference, each in first.items():
            if (day := local_date(each.ts, zone)) < self._next_month:
                amount = each.amount_micros or 0
                line = CreditLine(day=day, reference=reference or "", amount_micros=amount)
                by_month[day.replace(day=1)].append(line)
        return by_month

    def _name_of(self, campaign: str) -> str | None:
        latest = _latest(self._changes["campaign"].get(campaign, []))
        return latest.name if latest else None

    def _after_the_month(self) -> int:
        """Return a time by which the month has ended in every time zone."""
        return day_start(self._next_month, "UTC") + DAY


def _notes(
    manifest: Manifest, start: int, end: int, notices: bool, purchases: bool
) -> Iterator[str]:
    if manifest.is_replay:
        yield "Not final: these are the facts of a replay."
    if topics := sorted({each.topic for each in manifest.gaps_between(start, end)}):
        yield f"Not final: records of {' and '.join(topics)} were lost before they were recorded."
    elif manifest.gaps_between(0, start):
        yield "Records from before this month were lost, so the balances may be wrong."
    if notices:
        closes_at = rfc3339(manifest.closes_at(end))[:16].replace("T", " ")
        yield f"Not final: events and notices can still come until the facts reach {closes_at} UTC."
    if purchases:
        yield "Purchases can still come. They change no amount here."
    elif not manifest.is_replay:
        yield "The time for this month's notices and purchases has passed."


def _latest(versions: Sequence[ChangeRow]) -> ChangeRow | None:
    """A record that has been removed keeps its last name and clock."""
    return next((each for each in reversed(versions) if not each.is_removed), None)


def _micros(lines: Sequence[Line | CreditLine]) -> int:
    return sum(each.amount_micros for each in lines)


def _round(lines: Sequence[Line | CreditLine]) -> int:
    """Give each its amount in cents, and return their sum."""
    for line, cents in zip(lines, in_cents([each.amount_micros for each in lines]), strict=True):
        line.amount_cents = cents
    return sum(each.amount_cents for each in lines)
