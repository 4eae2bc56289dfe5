"""Compare the facts with the ledger, to the micro, while workers and the recorder go on.

The recorder is always a little behind. So the facts are read first and the ledger second, and what
the ledger has counted since is taken from the ends of the topics and from its outboxes.
"""

from collections import defaultdict
from collections.abc import Iterator
from datetime import date
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
from msgspec import Struct

from adalloc.broker.base import Broker
from adalloc.broker.scan import scan
from adalloc.broker.trust import charges_in, decisions_in
from adalloc.daemon.repair.recount import Entry, Published
from adalloc.engine.commit import Snapshot
from adalloc.errors import InputError
from adalloc.ledger.redis.campaigns import read_document
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.ledger import read_whole
from adalloc.model.accounts import advertiser_account, campaign_account
from adalloc.model.arrays import Ints
from adalloc.model.counters import IMPRESSIONS, MONEY, Billing
from adalloc.model.ledger import TOTAL, LedgerTable, day_table
from adalloc.model.periods import DAY, day_start
from adalloc.reports import sql
from adalloc.reports.joins import Lookup
from adalloc.reports.reader import Facts, read_facts
from adalloc.reports.rows import ChargeRecord, DecisionRecord, charge_rows, decision_rows, decoded
from adalloc.reports.schema import Table

_FIGURES = ("spend_micros", "impressions", "clicks", "unbilled_micros")
_SUMS = (
    "SELECT campaign, day, advertiser, advertiser_day, "
    + ", ".join(f"sum({name})" for name in _FIGURES)
    + " FROM {} WHERE campaign IS NOT NULL AND day IS NOT NULL GROUP BY ALL"
)
_NO_TIME_LIMIT = {"report_seconds": 86_400.0}


class FactDifference(Struct):
    period: str  # a date, or total
    account: str
    figure: str
    ledger: int
    facts: int


class FactAudit(Struct):
    unrecorded: int  # decisions and charges that the recorder has yet to reach
    gaps: int  # sums that a gap may have lowered are only checked not to be too high
    differences: list[FactDifference]


def verify_facts(broker: Broker, store: Store) -> FactAudit:
    settings = broker.settings.model_copy(update=_NO_TIME_LIMIT)
    return read_facts(settings, lambda facts: _verify(facts, broker, store))


def _verify(facts: Facts, broker: Broker, store: Store) -> FactAudit:
    manifest = facts.manifest
    if manifest.generation and manifest.namespace != broker.settings.namespace:
        raise InputError(f"{facts.storage.place} has the facts of a replay or another namespace")
    snapshot, outboxes = read_whole(store)
    sums: dict[tuple[LedgerTable, str], Ints] = defaultdict(
        lambda: np.zeros(len(_FIGURES), np.int64)
    )
    _add(sums, facts.select(_SUMS.format(sql.FILES), manifest.files_of("rollups")))

    def since_the_facts() -> Iterator[tuple[Table, list[Any]]]:
        settings = broker.settings
        topics: dict[Table, str] = {"decisions": settings.decisions_topic}
        topics |= {"charges": settings.charges_topic} if snapshot.has_held else {}
        for table, topic in topics.items():
            recorded = manifest.offsets.get(topic, {})
            starts = {at: recorded.get(at, 0) for at in broker.partitions(topic)}
            yield from ((table, each.values) for each in scan(broker, topic, starts=starts))
        for outbox in outboxes:
            yield "decisions", outbox.decisions.splitlines()
            yield "charges", outbox.charges.splitlines()

    published, lookup, unrecorded = Published(), Lookup(facts.connection, facts.paths), 0
    for table, values in since_the_facts():
        entries: Iterator[Entry] = (decisions_in if table == "decisions" else charges_in)(values)
        counted = [each for each in entries if not snapshot.lacks(each) and published.is_new(each)]
        rows = lookup.unrecorded(manifest, table, _rows(table, counted))
        with sql.registered(facts.connection, "unrecorded", rows):
            _add(sums, facts.connection.execute(_SUMS.format("unrecorded")).fetchall())
        unrecorded += len(rows)

    billed = _billed(snapshot, read_document(store).accounts)
    differences, nothing = [], np.zeros(len(_FIGURES), np.int64)
    for name, account in sorted(each for each in {*billed, *sums} if snapshot.keeps(each[0])):
        period, may_lack = "total", bool(manifest.gaps)
        if name.is_dated:
            period, midnight = str(name.day), day_start(name.day, "UTC")
            may_lack = bool(manifest.gaps_between(midnight - DAY, midnight + 2 * DAY))
        pairs = (each.get((name, account), nothing).tolist() for each in (billed, sums))
        differences += [
            FactDifference(period, account, figure, ledger=ledger, facts=summed)
            for figure, ledger, summed in zip(_FIGURES, *pairs, strict=True)
            if summed > ledger or (summed < ledger and not may_lack)
        ]
    return FactAudit(unrecorded, len(manifest.gaps), differences)


def _rows(table: Table, entries: list[Entry]) -> pa.Table:
    values = list(map(msgspec.json.encode, entries))
    if table == "decisions":
        return decision_rows(decoded(DecisionRecord, values, table))
    return charge_rows(decoded(ChargeRecord, values, table))


def _add(sums: dict[tuple[LedgerTable, str], Ints], found: list[tuple[Any, ...]]) -> None:
    """To each account's date and total."""
    for campaign, day, advertiser, advertiser_day, *figures in found:
        accounts: list[tuple[str, date]] = [(campaign_account(campaign), day)]
        if advertiser and advertiser_day:
            accounts.append((advertiser_account(advertiser), advertiser_day))
        for account, billed_on in accounts:
            sums[day_table(billed_on), account] += figures
            sums[TOTAL, account] += figures


def _billed(snapshot: Snapshot, accounts: list[str]) -> dict[tuple[LedgerTable, str], Ints]:
    """The ledger's figures by table and account, without those that are all zero."""
    ledger, billed = snapshot.ledger, dict[tuple[LedgerTable, str], Ints]()
    dates = {name.day for name in ledger.tables if name.is_dated and not name.is_span}
    for name in (TOTAL, *map(day_table, dates)):
        spend, billing = (ledger.table(n, len(accounts)) for n in (name, name.holds))
        own = spend[: len(accounts), [MONEY, IMPRESSIONS]]
        noticed = billing[: len(accounts), [Billing.CLICKS, Billing.UNBILLED_MONEY]]
        figures = np.hstack([own, noticed])
        billed |= {(name, accounts[r]): figures[r] for r in np.flatnonzero(figures.any(axis=1))}
    return billed
