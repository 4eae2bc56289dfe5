"""Requests with several decisions for one offset, through Kafka and Redis."""

import json

from adalloc.model.campaign import Campaign
from tests.support.backups import backup, restore, tables
from tests.support.bench import Bench
from tests.support.events import event, outcomes, replayed

CAMPAIGNS = (
    Campaign(id="car1", cpm_micros=8_000_000, exclusion=["cars"], total_impressions=5),
    Campaign(id="car2", cpm_micros=7_000_000, exclusion=["cars"]),
    Campaign(id="tea", cpm_micros=3_000_000, billing="impression"),
)


def test_slots_are_verified_rebuilt_exported_and_not_decided_twice(site):
    site.load(*CAMPAIGNS)
    events, empty = [event(f"e{at}", at, slots=3) for at in range(8)], backup(site)
    with Bench(site, allocator="greedy", batch_size=3) as bench:
        site.send([*events, events[0]])
        bench.serve(27)
    live = site.decisions(24)
    offline, _ = replayed(CAMPAIGNS, events)
    assert outcomes(live[each["id"]] for each in offline) == outcomes(offline)
    assert outcomes(offline[-3:]) == ["car2", "tea", "excluded"]
    assert [(live[f"e7:{n}"]["offset"], live[f"e7:{n}"].get("item")) for n in (1, 3)] == [
        (7, None),
        (7, 2),
    ]
    assert "24 decisions" in site.run("ledger", "verify").out
    exported = list(map(json.loads, site.run("export").out.splitlines()))
    assert exported == [events[0], *events]

    true = tables(site)
    restore(site, empty)
    assert site.run("ledger", "rebuild").status == 0
    assert tables(site) == true
    with Bench(site, allocator="greedy") as bench:
        site.send([events[7], event("new", 9, slots=1)])
        bench.step_until(lambda: bench.metric("events_total") == 1)
        bench.worker.finish()
    assert site.decisions(25).keys() == {*live, "new:1"}
    assert site.run("ledger", "verify").status == 0


def test_a_test_request_names_its_winner_and_leaves_the_ledger_alone(site):
    site.load(*CAMPAIGNS[:2])
    imps = [{"id": "1"}, {"id": "2"}]
    with Bench(site, allocator="greedy", input_format="openrtb") as bench:
        site.send([event("test", imp=imps, test=1), event("live", imp=imps)])
        bench.serve(4)
    found = site.decisions(4)
    assert outcomes(found[name] for name in sorted(found)) == ["car1", "excluded", "test", "test"]
    assert (found["test:1"]["test_campaign"], found["test:1"]["test_price_micros"]) == (
        "car1",
        8000,
    )
    assert "test_campaign" not in found["test:2"]
    assert site.spend() == {"car1": (8000, 1), "car2": (0, 0)}
    assert site.run("ledger", "verify").status == 0
