"""The recorder on a real broker: turned by hand, and as a process that is killed."""

import json
import time
from contextlib import closing

import pytest

from adalloc.broker import changes
from adalloc.model.campaign import Campaign
from adalloc.model.periods import DAY
from adalloc.reports import recorder
from adalloc.reports.invoices import make_invoices
from adalloc.reports.query import make_report, parse_query
from tests.support.bench import Bench
from tests.support.events import event, records
from tests.support.facts import NOON, charge, decision, held, recording, sale, sums
from tests.support.notices import notify, serve_notices
from tests.support.site import eventually, scrape
from tests.support.topics import delete_before


@pytest.fixture
def site(make_site, tmp_path):
    return make_site(facts=str(tmp_path), facts_interval=0.05, allocator="greedy")


def publish(site, topic, values):
    name = getattr(site.settings, f"{topic}_topic")
    site.broker.ensure_topics([name])
    with closing(site.broker.producer()) as producer:
        producer.send(name, [str(n) for n in range(len(values))], records(values))
        producer.flush()


def test_a_deployments_facts_equal_its_ledger_through_a_kill(site, monkeypatch):
    monkeypatch.setattr(changes, "PIECE_BYTES", 200)
    place, shared = site.settings.facts, {"advertiser": "acme"}
    site.load(
        Campaign(id="now", name="Now", **shared),
        Campaign(id="click", billing="click", total_budget_micros=10**6, **shared),
    )
    assert site.run("advertisers", "credit", "acme", 5, "--reference", "r1").status == 0
    changes.ChangeRelay(site.broker, site.store).publish()
    process = site.start("record")
    bids = [{"now": 0.001234}, {"click": 0.4}, {}]
    site.send(
        event(n, n, bids=bids[n % 3], attrs={"placement": f"p{n % 2}", "age": 3}, user=f"u{n}")
        for n in range(30)
    )
    with Bench(site) as bench:
        bench.serve(30)
        eventually(lambda: sums(place).get("now") and process.is_ready())
        counts = scrape(process)
        assert counts["adalloc_recorder_retention_seconds"] > DAY / 1000
        assert 0 < counts["adalloc_recorder_lag_seconds"] < 60
        process.kill()
        notify(site, *(("click", site.decisions(30)[n]["token"]) for n in ("1", "4", "7")))
        serve_notices(bench, 3)
    publish(site, "decisions", site.published())
    assert {"placement": "p1"} in [each.get("attrs") for each in site.published()]
    assert "counting 3 records that are still to be" in site.run("ledger", "verify").out

    with recording(site) as catch_up:
        catch_up()
        assert sums(place, "campaign,attrs.placement") == {
            **{"now p0": 6170, "now p1": 6170, "click p0": 400_000, "click p1": 600_000},
            **{"None p0": 0, "None p1": 0},
        }
        assert sums(place, figure="unbilled_micros")["click"] == 200_000
        clean = {"unrecorded": 0, "gaps": 0, "differences": []}
        assert site.run("ledger", "verify", "--json").json["facts"] == clean
        (invoice,) = make_invoices(site.settings, time.strftime("%Y-%m")).invoices
        assert invoice.closing_micros == 5_000_000 - 1_012_340
        assert make_invoices(site.settings, "2026-03").invoices[0].lines[1].name == "Now"

        publish(site, "decisions", [decision(99, "now", 1, day="2026-03-04")])
        catch_up()
    done = site.run("ledger", "verify", "--json")
    wrong = {"period": "2026-03-04", "figure": "spend_micros", "ledger": 12_340, "facts": 12_341}
    assert any(wrong.items() <= e.items() for e in json.loads(done.out)["facts"]["differences"])
    assert "sums differ from the facts" in done.err


def test_a_charge_waits_for_its_decision_but_not_for_ever(site, monkeypatch):
    place = site.settings.facts
    publish(site, "decisions", [decision(0), b"not ours"])
    publish(site, "charges", [sale("s1", 1, 7), charge(0, hold=1), charge(1, hold=2)] * 2)
    with recording(site) as catch_up:
        assert catch_up().complete_to == 0
        assert sums(place) == {"a": 1000}
    with recording(site) as catch_up:
        publish(site, "decisions", [held(1, attrs={"size": "big"})])
        catch_up()
        assert sums(place, "attrs.size") == {"big": 300_000, "None": 1000}
        assert sums(place, "attrs.size", "sales_micros")["big"] == 7
        monkeypatch.setattr(recorder, "WAIT_SECONDS", 0)
        catch_up()
        assert catch_up().complete_to == NOON
    assert sums(place, "attrs.size") == {"big": 300_000, "None": 301_000}


def test_records_deleted_unread_leave_a_gap_that_keeps_only_their_month_open(site, apache):
    def is_final(month):
        return make_invoices(site.settings, month).invoices[0].is_final

    def on(offset, day, days_later):
        return decision(offset, ts=NOON + days_later * DAY, day=day)

    publish(site, "decisions", [on(0, "2026-06-10", 0), on(1, "2026-07-10", 30)])
    with recording(site) as catch_up:
        assert not catch_up().gaps
    assert (is_final("2026-06"), is_final("2026-07")) == (True, False)
    publish(site, "decisions", [on(2, "2026-07-11", 31), on(3, "2026-07-12", 32)])
    delete_before(site.broker, site.settings.decisions_topic, 3)
    with recording(site) as catch_up:
        assert len(catch_up().gaps) == 1
        publish(site, "decisions", [on(4, "2026-08-09", 60), on(5, "2026-09-08", 90)])
        catch_up()
    assert list(map(is_final, ["2026-06", "2026-07", "2026-08"])) == [True, False, True]
    (warning,) = make_report(site.settings, parse_query("day", first="2026-07-11")).warnings
    assert "were lost" in warning


def test_notices_and_a_purchase_find_a_win_that_was_billed_at_the_decision(site):
    site.load(Campaign(id="shop", product_bids_micros={"tea": 900, "milk": 500}))
    search = {"attrs": {"placement": "top"}, "slots": 2, "products": ["tea", "milk"], "user": "u"}
    site.send([asked := event(0, 0, **search)])
    item = {"product": "milk", "price": 1.75, "quantity": 2}
    with Bench(site) as bench:
        bench.serve(2)
        (token,) = (each["tracking_token"] for each in site.published() if each["ad"] == "milk")
        purchase = {"type": "purchase", "id": "o", "ts": asked["ts"], "user": "u", "items": [item]}
        notify(site, ("impression", token), purchase, ("click", token))
        serve_notices(bench, 2)
    with recording(site) as catch_up:
        assert catch_up().complete_to  # so nothing waits for its decision or its click
    by, place = "product,slot,attrs.placement", site.settings.facts
    assert sums(place, by, "impressions") == {"tea 1 top": 1, "milk 2 top": 1}
    for figure, amount in {"clicks": 1, "orders": 1, "sales_micros": 3_500_000}.items():
        assert sums(place, by, figure) == {"tea 1 top": 0, "milk 2 top": amount}
