"""Add up published decisions, counting each once however often it was published."""

from array import array
from collections import defaultdict
from collections.abc import Iterator
from datetime import date
from zlib import crc32

import numpy as np

from adalloc.broker.base import Broker, Records
from adalloc.broker.scan import scan
from adalloc.daemon.trust import decisions_in
from adalloc.model.catalog import advertiser_account, campaign_account
from adalloc.model.counters import IMPRESSIONS, MONEY, UNITS
from adalloc.model.decision import Decision
from adalloc.model.ledger import TOTAL, Ledger, day_table
from adalloc.model.periods import FOREVER

_PAGE = 4096  # offsets


class Sums:
    """Money and impressions by table and account."""

    def __init__(self) -> None:
        self._sums: dict[tuple[str | None, ...], list[int]] = defaultdict(lambda: [0] * UNITS)

    def add(self, each: Decision) -> None:
        if each.campaign is not None:
            sums = self._sums[each.campaign, each.day, each.advertiser, each.advertiser_day]
            sums[MONEY] += each.price_micros
            sums[IMPRESSIONS] += 1

    @property
    def accounts(self) -> list[str]:
        return sorted({account for _, account, _ in self._entries()})

    def ledger(self, accounts: list[str]) -> Ledger:
        """With a row for each of these accounts, which must include its own."""
        row = {name: at for at, name in enumerate(accounts)}
        tables = {TOTAL: np.zeros((len(row), UNITS), np.int64)}
        for day, account, amounts in self._entries():
            for name in (TOTAL, day_table(date.fromisoformat(day))):
                if name not in tables:
                    tables[name] = np.zeros((len(row), UNITS), np.int64)
                tables[name][row[account]] += amounts
        return Ledger(tables)

    def _entries(self) -> Iterator[tuple[str, str, list[int]]]:
        for (campaign, day, advertiser, advertiser_day), amounts in self._sums.items():
            if campaign and day:
                yield day, campaign_account(campaign), amounts
            if advertiser and advertiser_day:
                yield advertiser_day, advertiser_account(advertiser), amounts


class Published:
    """The decisions topic without repeats, in four bytes of memory for each decision."""

    def __init__(self) -> None:
        self.count = 0
        self.conflicts: set[tuple[object, ...]] = set()  # second, different outcomes
        self.earliest = FOREVER
        self.trimmed: list[int] = []  # the partitions that have lost their oldest decisions
        self._pages: dict[tuple[object, ...], array[int]] = defaultdict(
            lambda: array("I", bytes(4 * _PAGE))
        )

    def read(self, broker: Broker) -> Iterator[Decision]:
        for _, decisions in self.read_by_partition(broker):
            yield from decisions

    def read_by_partition(self, broker: Broker) -> Iterator[tuple[Records, list[Decision]]]:
        """The new decisions among each run of the topic's records."""
        topic = broker.settings.decisions_topic
        for records in scan(broker, topic):
            yield records, list(filter(self.is_new, decisions_in(records.values)))
        # Asked afterwards, since retention may have run meanwhile.
        extents = broker.extents(topic)
        epochs = {place[0] for place in self._pages}
        was_remade = bool(epochs) and 0 not in epochs
        self.trimmed = [at for at, each in extents.items() if each.first or was_remade]

    @property
    def is_whole(self) -> bool:
        return not self.trimmed

    def is_new(self, each: Decision) -> bool:
        page, at = divmod(each.offset or 0, _PAGE)
        place = each.epoch, each.source_name, each.item, page
        marks = self._pages[place]
        mark = crc32(f"{each.id} {each.campaign} {each.price_micros}".encode()) or 1
        if marks[at] == mark or (*place, at, mark) in self.conflicts:
            return False
        if marks[at]:
            self.conflicts.add((*place, at, mark))
        else:
            marks[at] = mark
        self.count += 1
        self.earliest = min(self.earliest, each.ts or FOREVER) if each.campaign else self.earliest
        return True
