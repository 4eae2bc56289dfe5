"""Take up plans and edits beside serving, since a large book takes up to seconds to lay out.

Until a new plan is ready, requests are decided by the one before. Until an edit is, they are
decided by the campaigns that it left alone, and the others are *withheld* as if they were paused.
So nothing is ever charged on terms that have been replaced.
"""

import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from copy import copy
from operator import is_not

import numpy as np

from adalloc.engine.billing.notices import Bill, Claim
from adalloc.engine.billing.settlement import Checkout
from adalloc.engine.commit import Snapshot
from adalloc.engine.decide import Engine
from adalloc.engine.service import AllocationService
from adalloc.engine.warm_up import rehearse
from adalloc.formats.codecs.limits import in_slots
from adalloc.ledger.redis.campaigns import read_document
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.ledger.redis.rules import StoredRules
from adalloc.model.arrays import Flags
from adalloc.model.arrivals import Arrivals
from adalloc.model.catalog import Catalog
from adalloc.model.document import Document
from adalloc.model.event import Event
from adalloc.model.periods import DAY
from adalloc.settings import Settings

_MANY_ADS = 1000  # with no more than these, waiting takes milliseconds and withholds nobody
_MOST_WITHHELD = 0.1  # of the campaigns; requests wait for a larger edit, and do not go unsold
_USUAL_TURN_SECONDS, _SHORT_TURN_SECONDS = sys.getswitchinterval(), 0.0001


class ServingRules(StoredRules):
    """Use it from one thread. It reads on another, and what fails there is raised by `refresh`."""

    def __init__(self, settings: Settings, store: Store) -> None:
        self._loader = _Loader(settings, Store(settings))
        self._thread = ThreadPoolExecutor(1, "rules")
        self._loading: Future[None] | None = None
        super().__init__(settings, store)
        self.laid_out = self.engine  # with nobody withheld, and the version that it was made from
        self._is_withheld: Flags = np.zeros(0, np.bool_)

    def forget(self) -> None:
        wait([self._loading] if self._loading else [])
        self._loading, self._document, self._may_go_on = None, Document(version=-1), False
        self._loader.forget()
        super().forget()

    def refresh(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        if not self._loading and self.is_current(snapshot):
            return
        if snapshot.campaigns_version != self._document.version:
            self._document = read_document(self._store)
        if self._loading and self._loading.done():
            self._finish_loading()
        if not (self._loading or self.is_current(snapshot)):
            self._start_loading()
        if self._may_go_on and self.engine.catalog.version != self._document.version:
            self._withhold_edited()
        if not self._may_go_on:
            self.catch_up()
        self.engine.may_hold |= snapshot.has_held or self._must_hold

    def catch_up(self) -> None:
        """Wait until the campaigns and the plan of the last snapshot are taken up."""
        if self._loading:
            self._finish_loading()
        if not self.is_current(self._snapshot):
            self._start_loading()
            self._finish_loading()

    def can_bill(self, claims: Sequence[Claim], checkouts: Sequence[Checkout]) -> bool:
        """Whether no edit that is still being laid out could change what these come to."""
        if self.engine is self.laid_out:
            return True
        catalog = self.engine.catalog
        for hold in (each.hold for each in claims):
            at = catalog.index.get(hold.campaign)
            if at is None or self._is_withheld[at]:
                return False
            if hold.advertiser not in (None, catalog.campaigns[at].advertiser):
                return False
        return not checkouts  # which may be credited to any campaign

    def _start_loading(self) -> None:
        self._loading = self._thread.submit(self._loader.load, self._snapshot, self._document)

    def _finish_loading(self) -> None:
        loading, self._loading = self._loading, None
        if loading:
            loading.result()
        self.take_over(self._loader)
        self.laid_out, self._may_go_on = self.engine, _is_large(self.engine.catalog)
        self.engine.may_hold |= self._must_hold

    def _withhold_edited(self) -> None:
        catalog = self.laid_out.catalog
        self._is_withheld = _edited(catalog, self._document)
        if self._is_withheld.mean() > _MOST_WITHHELD or _adds_a_span(catalog, self._document):
            self._may_go_on = False
        else:
            self.engine = _without(self.laid_out, self._is_withheld, self._document)


class ServingService(AllocationService):
    rules: ServingRules

    def bill(
        self, claims: Sequence[Claim], checkouts: Sequence[Checkout] = (), now: int | None = None
    ) -> Bill:
        if not self.rules.can_bill(claims, checkouts):
            self.rules.catch_up()
        return super().bill(claims, checkouts, now)


class _Loader(StoredRules):
    def load(self, snapshot: Snapshot, document: Document) -> None:
        """It connects anew each time, since Redis may have failed over while it was idle."""
        self._document, before = document, self.engine
        self.tracks_every_win = True
        with closing(self._store), _short_turns():
            self.refresh(snapshot)
            if self.engine is before:  # only the bound's prices have changed
                self._bound_prices([time.time_ns() // 1_000_000 // DAY])
            elif _is_large(self.engine.catalog):
                self._rehearse()

    def _read_catalog(self) -> Catalog:
        return self._document.catalog(self.engine.catalog)

    def _rehearse(self) -> None:
        """Decide made-up requests, so that the first real one finds every index and table made."""
        engine, catalog = self.engine, self.engine.catalog
        offer = Event("offer", bids={catalog.ids[0]: 1.0}, slots=2)
        events = [*in_slots(offer), Event("targeted", attrs={})]
        events += [Event("listing", attrs={}, products=("",))] * catalog.ads.are_stated
        now = np.full(len(events), time.time_ns() // 1_000_000)
        ledger = read_snapshot(self._store, engine.tables_for(now)).ledger
        chunk, outcome = rehearse(engine, Arrivals.of(events, now), ledger)
        self.tallies(chunk, outcome)
        self.encoder.lines(chunk.arrivals.ids, outcome)


def _is_large(catalog: Catalog) -> bool:
    return len(catalog.ads) > _MANY_ADS


def _edited(catalog: Catalog, document: Document) -> Flags:
    """Flag each campaign that has changed, or whose advertiser or prepaid balance has."""
    was, now, current = catalog.prepaid_limits, document.prepaid_limits, document.by_id.get
    credited = {name for name in was.keys() | now.keys() if was.get(name) != now.get(name)}
    is_edited = np.fromiter(map(is_not, map(current, catalog.ids), catalog.campaigns), np.bool_)
    if credited:
        is_edited |= [each.advertiser in credited for each in catalog.campaigns]
    return is_edited


def _adds_a_span(catalog: Catalog, document: Document) -> bool:
    """From the first limit for a week or a month on, every commit must add to that span's table."""
    known = set(map(id, catalog.campaigns))
    edited = [each for each in document.campaigns if id(each) not in known]
    return not set(Catalog(edited).spans) <= set(catalog.spans)


def _without(engine: Engine, is_withheld: Flags, document: Document) -> Engine:
    """An engine that may commit at the document's version. It shares all that is laid out."""
    engine = copy(engine)
    engine.catalog = catalog = copy(engine.catalog)
    catalog.version, catalog.paused = document.version, catalog.paused | is_withheld
    catalog.paused_products = document.paused_products
    vars(catalog).pop("is_ad_paused", None)
    engine.candidates = copy(engine.candidates)
    engine.candidates.catalog = catalog
    return engine


@contextmanager
def _short_turns() -> Iterator[None]:
    """Python lets a busy thread keep its lock for 5 ms, and a request needs it dozens of times."""
    sys.setswitchinterval(_SHORT_TURN_SECONDS)
    try:
        yield
    finally:
        sys.setswitchinterval(_USUAL_TURN_SECONDS)
