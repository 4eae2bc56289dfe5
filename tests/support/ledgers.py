"""A deployment on either ledger, and the least process that serves sources through the core."""

import uuid
from collections import Counter
from contextlib import suppress

from adalloc.allocators import make_allocator
from adalloc.engine import loop
from adalloc.engine.billing.notices import Claim
from adalloc.engine.candidates import Candidates
from adalloc.engine.decide import Engine
from adalloc.engine.encode import DecisionEncoder
from adalloc.engine.merge import WallClock, merge
from adalloc.engine.rules import Rules
from adalloc.engine.service import AllocationService
from adalloc.engine.source import Source
from adalloc.ledger.memory import MemoryLedger
from adalloc.ledger.redis.campaigns import edit_campaigns, read_document
from adalloc.ledger.redis.commit import RedisLedger
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.credits import add_credit
from adalloc.ledger.redis.ledger import read_whole
from adalloc.ledger.redis.rules import StoredRules
from adalloc.model.catalog import Catalog
from adalloc.settings import load_settings
from tests.support.events import log_of


class InMemory:
    def __init__(self):
        self.ledger, self.accounts, self._rules = MemoryLedger(), [], None
        self._campaigns, self._credits = (), set()

    def credit(self, credit):
        self._credits.add(credit)
        self.load(*self._campaigns)

    def load(self, *campaigns):
        self._campaigns, funds = campaigns, Counter()
        for each in self._credits:
            funds[each.advertiser] += each.amount_micros
        self.accounts = list(dict.fromkeys([*self.accounts, *Catalog(campaigns).accounts]))
        rows = {name: row for row, name in enumerate(self.accounts)}
        catalog = Catalog(campaigns, rows, prepaid_limits=funds)
        # As edit.lua does for a span that is new.
        spend = self.ledger.spend
        spend.tables = spend.as_postings(len(rows)).with_spans(catalog.spans).tables
        engine = Engine(Candidates(catalog), make_allocator("greedy"), None)
        self._rules = self._rules or Rules(engine)
        self._rules.engine, self._rules.encoder = engine, DecisionEncoder(catalog)

    def rules(self):
        return self._rules

    def tables(self):
        return self.ledger.spend.tables

    def close(self):
        pass


class InRedis:
    def __init__(self, url):
        self.settings = load_settings(redis_url=url, namespace=uuid.uuid4().hex, allocator="greedy")
        self.store = Store(self.settings)
        self.ledger = RedisLedger(self.store)

    @property
    def accounts(self):
        return read_document(self.store).accounts

    def load(self, *campaigns):
        edit_campaigns(self.store, lambda _: list(campaigns))

    def credit(self, credit):
        add_credit(self.store, credit)

    def rules(self):
        return StoredRules(self.settings, self.store)

    def tables(self):
        return read_whole(self.store)[0].ledger.tables

    def close(self):
        self.store.close()


class Process(loop.Outlet):
    def __init__(self, deployment, names, publish=lambda outbox: None, window=100_000):
        super().__init__()
        ledger, self.sources, self._publish = deployment.ledger, {}, publish
        self.service = AllocationService(ledger, deployment.rules(), ledger.snapshot())
        for name in names:
            position, outboxes, ids = ledger.source(name)
            self.sources[name] = Source(name, position, window, ids)
            for outbox in outboxes:
                publish(outbox)

    def merged(self, name, events):
        source, service = self.sources[name], self.service
        first = max(source.position.next_offset, 0)
        batch = source.take(*log_of(events), range(first, first + len(events)))
        return merge([batch], service.rules.engine.candidates, service.snapshot, WallClock())

    def draft(self, name, events):
        """What `AllocationService.commit` takes."""
        merged = self.merged(name, events)
        draft = self.service.decide(merged.chunk)
        return draft, merged.advances(draft, self.service.rules), {}, merged.counts(draft.outcome)

    def serve(self, name, events):
        """Returns the last verdict."""
        with suppress(loop.OvertakenError):
            loop.serve(self.service, lambda: self.merged(name, events), self)
        return self._verdict

    def answered(self, verdict):
        self._verdict = verdict

    def send(self, advances):
        for each in advances:
            self.sources[each.source].advance(each)
            self._publish(each.outbox)
        # Unlike a worker, it leaves each source's last outbox for a test to read.
        self.sent = {}

    def review(self, served):
        self.sent = {each.source: each.expected for each in served.advances}
        return served

    def holds(self, name):
        """Those of the decisions in a source's outbox."""
        decisions = self.service.ledger.source(name).outboxes[-1].decoded()
        return [self.service.rules.signer.verify(each.token) for each in decisions if each.token]

    def notify(self, *notices):
        """Each is a type and a hold. Returns the charges."""
        claims = [Claim(kind, hold, price_micros=hold.price_micros) for kind, hold in notices]
        return loop.settle(self.service, claims, [], lambda _: [], loop.Outlet())[0].records

    def catch_up(self):
        self.service.catch_up({name: s.position.next_offset for name, s in self.sources.items()})
