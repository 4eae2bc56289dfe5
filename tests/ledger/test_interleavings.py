"""Both ledgers against a plain model, under any interleaving of three workers, edits and
credits."""

import json
from collections import Counter
from random import Random
from unittest import mock

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

from adalloc.errors import UnavailableError
from adalloc.local.redis import LocalRedis, extra_binary
from adalloc.model.campaign import Campaign
from adalloc.model.prepaid import Credit
from tests.support.events import DAY, event
from tests.support.ledgers import InMemory, InRedis, Process

SOURCES = (0, "api-1")
workers, sources = st.integers(0, 2), st.sampled_from(SOURCES)
offers = st.dictionaries(st.sampled_from("abc"), st.integers(0, 5), min_size=1)
users = st.sampled_from("uvw")
limits = st.none() | st.integers(0, 12)


class Workers(RuleBasedStateMachine):
    """Every worker believes that it owns every source, as one that was frozen would.

    The model decides each committed record by the highest bid that fits. Spend only grows, so a
    batch that commits on an old view of it must have come to the same decisions.
    """

    def __init__(self, deployment):
        super().__init__()
        self.deployment = deployment
        self.log = {at: [] for at in SOURCES}
        self.read = Counter()
        self.used, self.expected, self.published = Counter(), {}, {}
        self.credits, self.views = {}, []
        self.load(6, 4, 20, 9, "", False, 5, True)
        self.workers = [self.new_worker() for _ in range(3)]

    def teardown(self):
        self.deployment.close()

    def new_worker(self):
        return Process(self.deployment, SOURCES, self.publish)

    def publish(self, outbox):
        for line in outbox.decisions.splitlines():
            assert self.published.setdefault(json.loads(line)["id"], line) == line

    @rule(
        money=limits,
        wins=limits,
        total=limits,
        shared=limits,
        paused=st.sampled_from(["", "a", "b"]),
        reverse=st.booleans(),
        weekly=limits,
        is_capped=st.booleans(),
    )
    def load(self, money, wins, total, shared, paused, reverse, weekly, is_capped):
        self.limits = {("a", "money"): money, ("b", "wins"): wins, ("acme", "money"): shared}
        self.total, self.paused, self.order = total, paused, "cba" if reverse else "abc"
        self.weekly, self.is_capped = weekly, is_capped
        acme = {"advertiser": "acme", "advertiser_daily_budget_micros": shared}
        if is_capped:
            acme["advertiser_frequency_cap"] = "2 per 2 hours"
        fields = {
            "a": {"daily_budget_micros": money, "weekly_budget_micros": weekly, **acme},
            "b": {
                "daily_impressions": wins,
                "frequency_cap": "1 per day; 2 per week" if is_capped else None,
                **acme,
            },
            "c": {"total_budget_micros": total, "advertiser": "shop", "advertiser_prepaid": True},
        }
        campaigns = [
            Campaign(id=name, status="paused" if name == paused else "active", **fields[name])
            for name in self.order
        ]
        self.deployment.load(*campaigns)

    @rule(reference=st.integers(1, 12))
    def credit(self, reference):
        """Its amount goes with its reference, and a repeat counts for nothing."""
        self.credits[reference] = reference
        self.deployment.credit(Credit("shop", str(reference), amount_micros=reference))

    @rule(
        source=sources,
        arrivals=st.lists(st.tuples(offers, st.booleans(), users), max_size=6),
    )
    def arrive(self, source, arrivals):
        log = self.log[source]
        for bids, tomorrow, user in arrivals:
            amounts = {name: micros / 1e6 for name, micros in bids.items()}
            log.append(event(f"{source}-{len(log)}", DAY - 1 + tomorrow, bids=amounts, user=user))

    @initialize(seed=st.integers(0, 1000))
    def start_with_a_backlog(self, seed):
        """Left to itself, Hypothesis seldom makes enough wins in a row to reach a limit."""
        chance = Random(seed)
        for source in SOURCES:
            bids = (
                {name: chance.randint(1, 3) for name in chance.sample("abc", 2)} for _ in range(40)
            )
            self.arrive(
                source, [(each, chance.random() < 0.5, chance.choice("uvw")) for each in bids]
            )

    @rule(source=sources)
    def arrive_again(self, source):
        self.log[source] += self.log[source][-2:-1]

    @rule(worker=workers)
    def restart(self, worker):
        self.workers[worker] = self.new_worker()

    @rule(worker=workers)
    def idle(self, worker):
        self.workers[worker].catch_up()

    @rule(
        worker=workers,
        source=sources,
        size=st.integers(1, 5),
        mishap=st.sampled_from([None, None, "request lost", "reply lost"]),
    )
    def serve(self, worker, source, size, mishap):
        process = self.workers[worker]
        first = max(process.sources[source].position.next_offset, 0)
        if not (events := self.log[source][first : first + size]):
            return
        real = process.service.ledger.commit

        def commit(request):
            if mishap == "request lost":
                raise UnavailableError
            receipt = real(request)
            assert receipt.verdict != "committed" or first == self.read[source]
            if receipt.verdict == "committed":
                self.read[source] += len(events)
                self.decide(events)
            if mishap:
                raise UnavailableError
            return receipt

        with mock.patch.object(process.service.ledger, "commit", commit):
            try:
                if process.serve(source, events) == "committed":
                    return
                assert first != self.read[source]
            except UnavailableError:
                assert mishap
        self.restart(worker)

    def decide(self, events):
        for each in events:
            if each["id"] in self.expected:
                continue
            day = each["ts"] // DAY
            bids = {name: round(amount * 1e6) for name, amount in each["bids"].items()}
            fitting = [
                n
                for n in self.order
                if n in bids
                and self.fits(n, bids[n], day)
                and self.is_under_caps(n, each["user"], day)
            ]
            winner = max(fitting, key=bids.get, default=None)
            self.expected[each["id"]] = winner
            if self.is_capped:  # a win counts only towards the caps that stood when it was made
                self.views.append((winner, each["user"], day))
            for account in self.accounts(winner) if winner else ():
                for period in (day, "total"):
                    self.used[account, "money", period] += bids[winner]
                    self.used[account, "wins", period] += 1

    def accounts(self, name):
        return [name, "shop" if name == "c" else "acme"]

    def is_under_caps(self, name, user, day):
        """All events are within two seconds of one midnight, in the middle of a week."""
        shared = [
            (won, on) for won, seen_by, on in self.views if seen_by == user and won in ("a", "b")
        ]
        own = [on for won, on in shared if won == "b"]
        is_over = len(shared) >= 2 or (name == "b" and (day in own or len(own) >= 2))
        return not (self.is_capped and name != "c" and is_over)

    def fits(self, name, price, day):
        needs = [
            (self.limits.get((account, unit)), self.used[account, unit, day], amount)
            for account in self.accounts(name)
            for unit, amount in (("money", price), ("wins", 1))
        ]
        for limit in {"a": [self.weekly], "b": [], "c": [self.total, sum(self.credits.values())]}[
            name
        ]:
            needs.append((limit, self.used[name, "money", "total"], price))
        return name != self.paused and all(
            limit is None or used + amount <= limit for limit, used, amount in needs
        )

    @invariant()
    def the_ledger_and_the_decisions_are_the_models(self):
        accounts = [name.partition(":")[2] for name in self.deployment.accounts]
        held = Counter()
        for name, table in self.deployment.tables().items():
            if name.is_span:  # the model holds the week's limit against the sum of its dates
                continue
            midnight = event("", 0)["ts"] // DAY
            period = name if name == "total" else midnight + int(name[-2:]) - 4
            for account, (money, wins) in zip(accounts, table.tolist(), strict=False):
                held[account, "money", period], held[account, "wins", period] = money, wins
        assert +held == +self.used
        winners = {name: json.loads(line)["campaign"] for name, line in self.published.items()}
        assert winners == self.expected


STEPS = settings(max_examples=20, stateful_step_count=50)


def test_the_ledger_in_memory_follows_a_plain_model():
    run_state_machine_as_test(lambda: Workers(InMemory()), settings=STEPS)


@pytest.mark.parametrize("server", ["valkey", "redis-server"])
def test_the_ledger_in_redis_follows_a_plain_model(server, tmp_path, tool):
    binary = extra_binary() if server == "valkey" else tool("redis-server", "redis-server")
    with LocalRedis(tmp_path, binary=binary) as redis:
        run_state_machine_as_test(lambda: Workers(InRedis(redis.url)), settings=STEPS)
