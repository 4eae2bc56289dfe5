"""Add up published decisions and charges, counting each once however often it was published."""

from array import array
from collections import defaultdict
from collections.abc import Iterator
from datetime import date
from zlib import crc32

import numpy as np

from adalloc.broker.base import Broker, Records
from adalloc.broker.scan import scan
from adalloc.broker.trust import charges_in, decisions_in
from adalloc.engine.billing.tokens import unverified
from adalloc.model.accounts import advertiser_account, campaign_account
from adalloc.model.counters import IMPRESSIONS, MONEY, UNITS, Billing
from adalloc.model.decision import Decision
from adalloc.model.ledger import TOTAL, Ledger, day_table
from adalloc.model.notice import Charge
from adalloc.model.periods import FOREVER

Entry = Decision | Charge

_PAGE = 4096  # offsets


class RecountedSums:
    """By table and account. They leave out what was released, since expiry publishes nothing."""

    def __init__(self) -> None:
        self._sums: dict[tuple[str | None, ...], tuple[list[int], list[int]]] = defaultdict(
            lambda: ([0] * UNITS, [0] * len(Billing))
        )

    def add(self, each: Entry) -> None:
        if each.campaign is None:
            return
        billed, billing = self._sums[each.campaign, each.day, each.advertiser, each.advertiser_day]
        if isinstance(each, Charge):
            billed[MONEY] += each.billed_micros
            billed[IMPRESSIONS] += each.impressions
            billing[Billing.CLICKS] += each.clicks
            billing[Billing.UNBILLED_MONEY] += each.unbilled_micros
            billing[Billing.UNBILLED_IMPRESSIONS] += each.unbilled_impressions
            billing[Billing.UNBILLED_CLICKS] += each.unbilled_clicks
        elif each.token:
            billing[Billing.HELD_MONEY] += unverified(each.token).held_micros
            billing[Billing.HELD_WINS] += 1
        else:
            billed[MONEY] += each.price_micros
            billed[IMPRESSIONS] += 1

    @property
    def accounts(self) -> list[str]:
        return sorted({account for _, account, _ in self._entries()})

    def ledger(self, accounts: list[str]) -> Ledger:
        """With a row for each of these accounts, which must include its own."""
        row = {name: at for at, name in enumerate(accounts)}
        sums = Ledger({TOTAL: np.zeros((len(row), UNITS), np.int64)})
        for day, account, (billed, billing) in self._entries():
            for period in (TOTAL, day_table(date.fromisoformat(day))):
                for name, amounts in ((period, billed), (period.holds, billing)):
                    if any(amounts):
                        sums.tables[name] = sums.table(name, len(row))
                        sums.tables[name][row[account]] += amounts
        return sums

    def _entries(self) -> Iterator[tuple[str, str, tuple[list[int], list[int]]]]:
        for (campaign, day, advertiser, advertiser_day), amounts in self._sums.items():
            if campaign and day:
                yield day, campaign_account(campaign), amounts
            if advertiser and advertiser_day:
                yield advertiser_day, advertiser_account(advertiser), amounts


class Published:
    """The decisions and charges topics without repeats, in four bytes of memory for each entry."""

    def __init__(self) -> None:
        self.count = self.charges = 0  # of decisions, and of charges
        self.conflicts: set[tuple[object, ...]] = set()  # second, different outcomes
        self.earliest = FOREVER
        self.trimmed: list[tuple[str, int]] = []  # the partitions that have lost their oldest
        self._has_tokens = False
        self._pages: dict[tuple[object, ...], array[int]] = defaultdict(
            lambda: array("I", bytes(4 * _PAGE))
        )

    @property
    def is_whole(self) -> bool:
        return not self.trimmed

    def read(self, broker: Broker, has_held: bool = False) -> Iterator[Entry]:
        for *_, entries in self.read_by_partition(broker, has_held):
            yield from entries

    def read_by_partition(
        self, broker: Broker, has_held: bool
    ) -> Iterator[tuple[str, Records, list[Entry]]]:
        """Each run of a topic's records, and the new entries among them."""
        decisions, charges = broker.settings.decisions_topic, broker.settings.charges_topic
        for records in scan(broker, decisions):
            yield decisions, records, list(filter(self.is_new, decisions_in(records.values)))
        epochs = {place[0] for place in self._pages}
        was_remade = bool(epochs) and 0 not in epochs
        # Asked afterwards, since retention may have run meanwhile.
        extents = broker.extents(decisions).items()
        self.trimmed = [(decisions, at) for at, each in extents if each.first or was_remade]
        if has_held or self._has_tokens:
            for records in scan(broker, charges):
                yield charges, records, list(filter(self.is_new, charges_in(records.values)))
            self.trimmed += [(charges, at) for at, e in broker.extents(charges).items() if e.first]

    def is_new(self, each: Entry) -> bool:
        if isinstance(each, Charge):
            item, outcome = 0, f"{each.hold} {each.type} {each.billed_micros}"
        else:
            item, outcome = each.item, f"{each.id} {each.campaign} {each.price_micros}"
            self._has_tokens |= each.token is not None
        page, at = divmod(each.offset or 0, _PAGE)
        place = each.epoch, each.source_name, item, page
        marks, mark = self._pages[place], crc32(outcome.encode()) or 1
        if marks[at] == mark or (*place, at, mark) in self.conflicts:
            return False
        if marks[at]:
            self.conflicts.add((*place, at, mark))
        else:
            marks[at] = mark
        if isinstance(each, Charge):
            self.charges += 1
        else:
            self.count += 1
            self.earliest = min(self.earliest, (each.campaign and each.ts) or FOREVER)
        return True
