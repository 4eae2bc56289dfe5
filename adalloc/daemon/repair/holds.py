"""Check the open holds against the ledger's counters, and restore them from the topics."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from adalloc.daemon.repair.recount import Entry
from adalloc.engine.billing.holds import (
    FORGOTTEN,
    PAGE,
    Hold,
    HoldRecord,
    HoldState,
    Lifetimes,
    add_holds,
    bits_of,
    is_tracking,
    page_name,
    records_of,
)
from adalloc.engine.billing.tokens import unverified
from adalloc.ledger.redis import holds as stored
from adalloc.ledger.redis.connection import Store
from adalloc.model.accounts import advertiser_account, campaign_account
from adalloc.model.catalog import NONE
from adalloc.model.counters import HELD, RELEASED
from adalloc.model.ledger import Ledger, Postings, TableKind
from adalloc.model.notice import Charge
from adalloc.model.periods import BEGINNING, HOUR
from adalloc.model.progress import SourceName

_STILL_OPEN = 2 * HOUR  # a hold this much older than the latest is restored as expired


def open_in(records: Sequence[HoldRecord], states: Mapping[str, bytes | None]) -> Ledger:
    """`billing` tables whose held columns have only the holds that are open."""
    found, postings = Ledger(), Postings()
    if columns := [
        each.columns[:, each.states(states) & HoldState.RELEASED == 0] for each in records
    ]:
        add_holds(postings, np.concatenate(columns, axis=1), HELD)
    found.add(postings)
    return found


class LostHolds:
    """The holds that a ledger lacks, and the notices that it lacks for any hold."""

    def __init__(self, lifetimes: Lifetimes) -> None:
        self._lifetimes = lifetimes
        self.ends: dict[SourceName, int] = {}  # by source: the number after its last hold
        self._latest = BEGINNING
        self._made: dict[str, bytearray] = defaultdict(lambda: bytearray(PAGE))  # 1 for each hold
        self._made_at: dict[str, int] = {}
        self._bits: dict[str, bytearray] = defaultdict(lambda: bytearray(PAGE))
        self._recent: list[Hold] = []
        self._kept = 0

    def add(self, each: Entry) -> None:
        if isinstance(each, Charge) and is_tracking(each.hold):
            return
        if isinstance(each, Charge):
            source, _, number = each.hold.rpartition(":")
            bits = bits_of(each.type, each.billing == "click")
            self._bits[page_name(source, int(number))][int(number) % PAGE] |= bits
        elif each.token:
            hold = unverified(each.token)
            page = page_name(hold.source, hold.number)
            self._made[page][hold.number % PAGE] = 1
            self._made_at[page] = max(self._made_at.get(page, 0), hold.time)
            self.ends[hold.source] = max(self.ends.get(hold.source, 0), hold.number + 1)
            self._latest = max(self._latest, hold.time)
            self._recent.append(hold)
            if len(self._recent) > 2 * self._kept + PAGE:
                self._expire_old()

    def restore(self, store: Store, accounts: list[str], ledger: Ledger) -> None:
        """Write the holds, and set the released columns of `ledger` to match what is open."""
        self._expire_old()
        oldest = self._latest - self._lifetimes.notice_ms - _STILL_OPEN
        names = list({*self._bits, *(name for name, at in self._made_at.items() if at >= oldest)})
        pages = {}
        for name, held in stored.read_states(store, names).items():
            if held or self._made_at.get(name, BEGINNING) >= oldest > BEGINNING:
                states = np.frombuffer(held or bytes([FORGOTTEN] * PAGE), np.uint8)
                is_made, bits = (
                    np.frombuffer(each[name], np.uint8) for each in (self._made, self._bits)
                )
                # A lost hold's frequency count was lost with it, so there is none to give back.
                made = np.uint8(HoldState.COUNT_SETTLED)
                pages[name] = (np.where(is_made, made, states) | bits).tobytes()
        expiry = {
            name: at + self._lifetimes.hold_ms
            for name, at in self._made_at.items()
            if name in pages
        }
        stored.restore(store, pages, expiry, self._records(accounts))

        _, records, states_now = stored.read_open(store)
        still_open = open_in(records, states_now)
        for name, table in ledger.tables.items():
            if name.kind is TableKind.BILLING and not name.is_span:
                table[:, RELEASED] = table[:, HELD] - still_open.table(name, len(table))[:, HELD]

    def _expire_old(self) -> None:
        oldest = self._latest - self._lifetimes.hold_ms - _STILL_OPEN
        for hold in (each for each in self._recent if each.time < oldest):
            self._bits[page_name(hold.source, hold.number)][hold.number % PAGE] |= (
                HoldState.RELEASED
            )
        self._recent = [each for each in self._recent if each.time >= oldest]
        self._kept = len(self._recent)

    def _records(self, accounts: list[str]) -> list[HoldRecord]:
        row = {name: at for at, name in enumerate(accounts)}
        by_source = defaultdict(list)
        for hold in sorted(self._recent, key=lambda each: each.number):
            own = row[campaign_account(hold.campaign)], hold.day
            shared = row[advertiser_account(hold.advertiser)] if hold.advertiser else NONE
            columns = hold.time, hold.number, hold.held_micros, *own, shared, hold.advertiser_day
            by_source[hold.source].append(columns)
        tables = ((source, np.array(held, np.int64).T) for source, held in by_source.items())
        lifetime = self._lifetimes.hold_ms
        return [r for source, t in tables for r in records_of(source, t[0], t[1:], lifetime)]
