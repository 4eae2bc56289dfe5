"""The ledger in Redis against a plain model, under any interleaving of three workers."""

import json
import uuid
from collections import Counter
from unittest import mock

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from adalloc.broker.base import Records
from adalloc.daemon import cashier as cashier_module
from adalloc.daemon.cashier import Cashier, OvertakenError
from adalloc.daemon.readings import Readings
from adalloc.errors import UnavailableError
from adalloc.local.redis import LocalRedis, extra_binary
from adalloc.model.campaign import Campaign
from adalloc.monitor.metrics import Meters
from adalloc.settings import load_settings
from adalloc.store.campaigns import edit_campaigns, read_document
from adalloc.store.connection import Store
from adalloc.store.ledger import read_snapshot, read_whole
from tests.support.events import DAY, event, records

PARTITIONS = range(2)
workers, partitions = st.integers(0, 2), st.sampled_from(PARTITIONS)
offers = st.dictionaries(st.sampled_from("abc"), st.integers(0, 5), min_size=1)
limits = st.none() | st.integers(0, 12)


class Workers(RuleBasedStateMachine):
    """Every worker believes that it owns every partition, as one that was frozen would.

    The model decides each committed record by the highest bid that fits. Spend only grows, so a
    batch that commits on an old view of it must have come to the same decisions.
    """

    def __init__(self, url):
        super().__init__()
        given = {"namespace": uuid.uuid4().hex, "allocator": "greedy"}
        self.settings = load_settings(redis_url=url, **given)
        self.store = Store(self.settings)
        self.log = {at: [] for at in PARTITIONS}
        self.read = Counter()
        self.used, self.expected, self.published = Counter(), {}, {}
        self.load(10, 4, 20, 9, "", False)
        self.cashiers = [self.new_cashier() for _ in range(3)]

    def teardown(self):
        self.store.close()

    def new_cashier(self):
        cashier = Cashier(self.settings, self.store, Readings(Meters("worker")))
        self.adopt(cashier)
        return cashier

    def adopt(self, cashier):
        self.publish(cashier.adopt(read_snapshot(self.store), PARTITIONS))

    def publish(self, parcels):
        for parcel in parcels:
            for line in parcel.outbox.decisions.splitlines():
                assert self.published.setdefault(json.loads(line)["id"], line) == line

    @rule(
        money=limits,
        wins=limits,
        total=limits,
        shared=limits,
        paused=st.sampled_from(["", "a", "b"]),
        reverse=st.booleans(),
    )
    def load(self, money, wins, total, shared, paused, reverse):
        self.limits = {("a", "money"): money, ("b", "wins"): wins, ("acme", "money"): shared}
        self.total, self.paused, self.order = total, paused, "cba" if reverse else "abc"
        acme = {"advertiser": "acme", "advertiser_daily_budget_micros": shared}
        fields = {
            "a": {"daily_budget_micros": money, **acme},
            "b": {"daily_impressions": wins, **acme},
            "c": {"total_budget_micros": total},
        }
        campaigns = [
            Campaign(id=name, status="paused" if name == paused else "active", **fields[name])
            for name in self.order
        ]
        edit_campaigns(self.store, lambda _: campaigns)

    @rule(partition=partitions, arrivals=st.lists(st.tuples(offers, st.booleans()), max_size=6))
    def arrive(self, partition, arrivals):
        log = self.log[partition]
        for bids, tomorrow in arrivals:
            amounts = {name: micros / 1e6 for name, micros in bids.items()}
            log.append(event(f"{partition}-{len(log)}", DAY - 1 + tomorrow, bids=amounts))

    @rule(partition=partitions)
    def arrive_again(self, partition):
        self.log[partition] += self.log[partition][-2:-1]

    @rule(worker=workers)
    def restart(self, worker):
        self.cashiers[worker] = self.new_cashier()

    @rule(worker=workers)
    def idle(self, worker):
        self.cashiers[worker].release()

    @rule(
        worker=workers,
        partition=partitions,
        size=st.integers(1, 5),
        mishap=st.sampled_from([None, None, "request lost", "reply lost"]),
    )
    def serve(self, worker, partition, size, mishap):
        cashier = self.cashiers[worker]
        owned = cashier.partitions[partition]
        first = max(owned.position.next_offset, 0)
        if not (events := self.log[partition][first : first + size]):
            return
        offsets, values = list(range(first, first + len(events))), records(events)
        intake = owned.take_in(Records(partition, offsets, values, values, bytes, len), None)
        real = cashier_module.commit

        def commit(store, draft):
            if mishap == "request lost":
                raise UnavailableError
            receipt = real(store, draft)
            assert receipt.verdict != "committed" or first == self.read[partition]
            if receipt.verdict == "committed":
                self.read[partition] += len(events)
                self.decide(events)
            if mishap:
                raise UnavailableError
            return receipt

        with mock.patch.object(cashier_module, "commit", commit):
            try:
                self.publish(cashier.settle([intake], lambda: None))
                return
            except OvertakenError:
                assert first != self.read[partition]
            except UnavailableError:
                assert mishap
        self.adopt(cashier)

    def decide(self, events):
        for each in events:
            if each["id"] in self.expected:
                continue
            day = each["ts"] // DAY
            bids = {name: round(amount * 1e6) for name, amount in each["bids"].items()}
            fitting = [n for n in self.order if n in bids and self.fits(n, bids[n], day)]
            winner = max(fitting, key=bids.get, default=None)
            self.expected[each["id"]] = winner
            for account in self.accounts(winner) if winner else ():
                for period in (day, "total"):
                    self.used[account, "money", period] += bids[winner]
                    self.used[account, "wins", period] += 1

    def accounts(self, name):
        return [name] if name == "c" else [name, "acme"]

    def fits(self, name, price, day):
        needs = [
            (self.limits.get((account, unit)), self.used[account, unit, day], amount)
            for account in self.accounts(name)
            for unit, amount in (("money", price), ("wins", 1))
        ]
        needs.append((self.total if name == "c" else None, self.used["c", "money", "total"], price))
        return name != self.paused and all(
            limit is None or used + amount <= limit for limit, used, amount in needs
        )

    @invariant()
    def the_ledger_and_the_decisions_are_the_models(self):
        accounts = [name.partition(":")[2] for name in read_document(self.store).accounts]
        held = Counter()
        for name, table in read_whole(self.store)[0].ledger.tables.items():
            midnight = event("", 0)["ts"] // DAY
            period = name if name == "total" else midnight + int(name[-2:]) - 4
            for account, (money, wins) in zip(accounts, table.tolist(), strict=False):
                held[account, "money", period], held[account, "wins", period] = money, wins
        assert +held == +self.used
        winners = {name: json.loads(line)["campaign"] for name, line in self.published.items()}
        assert winners == self.expected


@pytest.mark.parametrize("server", ["valkey", "redis-server"])
def test_the_ledger_follows_a_plain_model(server, tmp_path, tool):
    binary = extra_binary() if server == "valkey" else tool("redis-server", "redis-server")
    with LocalRedis(tmp_path, binary=binary) as redis:
        steps = settings(max_examples=40, stateful_step_count=50)
        run_state_machine_as_test(lambda: Workers(redis.url), settings=steps)
