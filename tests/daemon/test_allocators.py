"""Every allocator behind real workers and the real trainer, on a real broker and Redis."""

import json
from datetime import timedelta

import pytest

from adalloc.allocators import ALLOCATORS, make_allocator
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.local.synthetic.logs import FIRST_DAY, day_of_records
from adalloc.local.synthetic.market import Market
from adalloc.model.catalog import Catalog
from adalloc.model.ledger import notes_table
from tests.support.bench import Bench
from tests.support.long import first_and_long

# The campaigns are sized for less traffic than comes, so that their limits bind.
CAMPAIGNS = Market(seed=3, campaigns=8, events=500).campaigns("free")
HISTORY, TODAY = (
    [
        each
        for part in day_of_records(Market(seed=3, campaigns=8, events=1200), day)
        for each in part
    ]
    for day in (FIRST_DAY - timedelta(1), FIRST_DAY)
)
# The options that keep the most in Redis.
OPTIONS = {"proportional": ":correct=true", "potentials": ":algorithm=2:fair=true"}
SPECS = [name + OPTIONS.get(name, "") for name in ALLOCATORS]


def serve_with_two_new_workers(site, records):
    """They take turns, so each decides on spend that the other has since added to."""
    site.send(records)
    with Bench(site, [0]) as one, Bench(site, [1]) as other:
        workers = one, other

        def done():
            for each in workers:
                each.worker.step()
            return sum(each.metric("events_total") for each in workers) >= len(records)

        one.step_until(done)
        for each in workers:
            each.worker.finish()
            assert each.metric("events_total") > 0
        return [each.worker.rules.engine.plan for each in workers]


@pytest.mark.parametrize("spec", first_and_long("adaptive", SPECS))
def test_two_workers_serve_by_the_trainers_plans_across_a_restart_within_limits(make_site, spec):
    site, rule = make_site(allocator=spec, batch_size=120), make_allocator(spec)
    site.make_topics(partitions=2)
    site.load(*CAMPAIGNS)
    (history := site.folder / "history.jsonl").write_bytes(b"\n".join(HISTORY))
    for version, records in enumerate((TODAY[:600], TODAY[600:]), 1):
        flags = ["--history", history] if version == 1 else []
        done = site.run("train", "--once", "--allocator", spec, *flags, allocator="greedy")
        assert f"published plan {version}" in done.out, done
        plans = serve_with_two_new_workers(site, records)
        assert [(plan.version, plan.allocator) for plan in plans] == [(version, rule.name)] * 2

    decisions = site.decisions(len(TODAY))
    spend = {each.id: (0, 0) for each in CAMPAIGNS}
    for event in map(json.loads, TODAY):
        name, price = (decisions[event["id"]][key] for key in ("campaign", "price_micros"))
        if name:
            assert price == round(event["bids"][name] * 1e6)
            spend[name] = spend[name][0] + price, spend[name][1] + 1
    assert site.spend() == spend
    filled = [
        money / c.daily_budget_micros if c.daily_budget_micros else wins / c.daily_impressions
        for c, (money, wins) in zip(CAMPAIGNS, spend.values(), strict=True)
    ]
    assert 0.9 < max(filled) <= 1

    rule.prepare(Catalog(CAMPAIGNS), plans[0])
    pages = [notes_table(FIRST_DAY, page) for page in range(rule.note_pages)]
    kept = read_snapshot(site.store, pages).ledger.tables
    assert any(kept[page].any() for page in pages) == bool(pages)
