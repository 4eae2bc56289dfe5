"""The campaigns, plan and bound prices that a worker serves by, kept as current as the ledger."""

import logging
from copy import copy

from msgspec.structs import replace

from adalloc.allocators import make_allocator
from adalloc.engine.billing.holds import Lifetimes
from adalloc.engine.billing.tokens import Signer
from adalloc.engine.candidates import Candidates
from adalloc.engine.commit import Snapshot
from adalloc.engine.decide import Engine, Outcome
from adalloc.engine.encode import DecisionEncoder
from adalloc.engine.recorded import RecordedAttributes
from adalloc.engine.rules import Rules
from adalloc.engine.tally import tally
from adalloc.errors import AdallocError, UnavailableError
from adalloc.ledger.redis.campaigns import read_catalog
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.holds import read_rate_history
from adalloc.ledger.redis.plans import pin_bound, read_bound, read_plan
from adalloc.ledger.redis.safety import require_permissions
from adalloc.model.arrays import Floats, distinct
from adalloc.model.batch import Chunk
from adalloc.model.bound import Tally
from adalloc.model.catalog import Catalog
from adalloc.model.periods import DAY, HOUR
from adalloc.model.plan import Plan
from adalloc.settings import Settings

log = logging.getLogger(__name__)


def lifetimes_of(settings: Settings) -> Lifetimes:
    return Lifetimes(
        hold_ms=settings.hold_seconds * 1000,
        notice_ms=settings.notice_hours * HOUR,
        repeat_click_ms=settings.repeat_click_seconds * 1000,
        click_credit_ms=settings.click_credit_days * DAY,
        view_credit_ms=settings.view_credit_hours * HOUR,
    )


def signer_for(settings: Settings, store: Store) -> Signer:
    given = settings.token_keys.get_secret_value().split(",") if settings.token_keys else []
    keys = [key.strip().encode() for key in given if key.strip()]
    # Kept as the last, so that setting a key does not void the tokens that are out.
    return Signer([*keys, store.random_key("token_key")], settings.namespace)


class StoredRules(Rules):
    """It goes to Redis only when a snapshot shows that something has changed."""

    def __init__(self, settings: Settings, store: Store) -> None:
        self._settings, self._store = settings, store
        self._allocator = make_allocator(settings.allocator, settings.seed)
        super().__init__(Engine(Candidates(Catalog([])), copy(self._allocator), None))
        self.lifetimes = lifetimes_of(settings)
        self.recorded = RecordedAttributes(settings.recorded_attributes)
        self.plan: Plan | None = None
        self.holds = False  # whether any campaign holds money, or has ever
        self.takes_notices = self._must_hold = False
        self._prices: dict[int, Floats | None] = {}
        self.forget()

    def forget(self) -> None:
        """Read everything again: after an outage, a version may be another with the same number."""
        self._campaigns_version = self._plan_version = self._pins = -1

    def is_current(self, snapshot: Snapshot) -> bool:
        """Whether a refresh would find nothing to read."""
        ours = self._campaigns_version, self._plan_version, self._pins
        named = snapshot.campaigns_version, snapshot.plan_version, snapshot.pins
        return ours == named and (self.holds or not snapshot.has_held)

    def take_over(self, other: "StoredRules") -> None:
        """Serve by what the other has read, which goes on to read later versions."""
        self.engine, self.encoder, self.plan = other.engine, other.encoder, other.plan
        self.signer, self.secret = other.signer, other.secret
        self.holds, self.takes_notices = other.holds, other.takes_notices
        self._campaigns_version, self._plan_version = other._campaigns_version, other._plan_version
        self._prices, self._pins = dict(other._prices), other._pins

    def refresh(self, snapshot: Snapshot) -> None:
        new_campaigns = snapshot.campaigns_version != self._campaigns_version
        if new_campaigns or snapshot.pins != self._pins:
            self._prices, self._pins = {}, snapshot.pins
        starts_holding = snapshot.has_held and not self.holds
        if not (new_campaigns or starts_holding) and snapshot.plan_version == self._plan_version:
            return
        candidates = self._load_campaigns() if new_campaigns else self.engine.candidates
        if snapshot.plan_version != self._plan_version:
            self.plan = self._load_plan(snapshot.plan_version)
        usable = self.plan is not None and self._allocator.can_use(self.plan)
        holds = snapshot.has_held or self._must_hold or bool(candidates.catalog.holds.any())
        if holds or self.tracks_every_win or candidates.catalog.takes_notices:
            self._take_notices()
        elif candidates.catalog.capped.any():
            self.secret = self._user_hash_key()
        history = read_rate_history(self._store) if holds else None
        plan, rates = self.plan if usable else None, self.plan.rates if self.plan else None
        # An engine prepares its allocator, and the one before may still be serving.
        allocator = copy(self._allocator)
        self.engine = Engine(candidates, allocator, plan, rates, history=history, may_hold=holds)
        self.holds = holds
        self._campaigns_version = candidates.catalog.version
        self._plan_version = snapshot.plan_version

    def start_holding(self) -> None:
        if not self.holds:
            self._take_notices()
            super().start_holding()
        self.holds = self._must_hold = True

    def _take_notices(self) -> None:
        if not self.takes_notices:
            require_permissions(self._store, "holds")
        self.signer, self.secret = signer_for(self._settings, self._store), self._user_hash_key()
        self.takes_notices = True

    def _user_hash_key(self) -> bytes:
        given = self._settings.user_hash_key
        return given.get_secret_value().encode() if given else self._store.random_key()

    def tallies(self, chunk: Chunk, outcome: Outcome) -> dict[int, Tally]:
        days = distinct(chunk.batch.time[chunk.timely] // DAY)[0]
        batch = self.engine.as_expected(chunk.batch)
        return tally(batch, outcome, self.engine.paced, self._bound_prices(days))

    def _bound_prices(self, days: list[int]) -> dict[int, Floats]:
        """For those of these UTC days that have them."""
        for day in days:
            if day not in self._prices:
                self._prices[day] = self._pinned(day)
        return {day: prices for day in days if (prices := self._prices[day]) is not None}

    def _pinned(self, day: int) -> Floats | None:
        pinned = read_bound(self._store, day)
        # If the trainer has not been by, another day's prices give a closer bound than none.
        if pinned is None and (latest := read_bound(self._store, "latest")):
            pin_bound(self._store, replace(latest, day=day))
            pinned = read_bound(self._store, day)
        return pinned.by_campaign(self.engine.paced) if pinned else None

    def _read_catalog(self) -> Catalog:
        return read_catalog(self._store)

    def _load_campaigns(self) -> Candidates:
        catalog = self._read_catalog()
        self.encoder = DecisionEncoder(catalog)
        if catalog.version:
            log.info("campaigns: version %d, with %d", catalog.version, len(catalog.ids))
        return self.engine.candidates.revised(catalog)

    def _load_plan(self, version: int) -> Plan | None:
        try:
            plan = read_plan(self._store, version) if version else None
        except UnavailableError:
            raise
        except AdallocError as error:  # serving without a plan is safe
            log.error("plan %d is not used: %s", version, error)
            return None
        if plan and self._allocator.uses_plan and not self._allocator.can_use(plan):
            log.warning(
                "plan %d is for %s, so it is not used: run the trainer with --allocator %s",
                *(version, plan.allocator, self._settings.allocator),
            )
        return plan
