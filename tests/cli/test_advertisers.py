"""`adalloc advertisers` and `adalloc history`, and a rebuild of what they did."""

from adalloc.broker.changes import PIECE_BYTES, ChangeRelay
from adalloc.ledger.redis.campaigns import read_document
from adalloc.ledger.redis.history import has_unsent, read_history
from adalloc.model.campaign import Campaign
from tests.support.bench import Bench
from tests.support.events import DAY, HOUR, bidding


def load(site, text):
    (path := site.folder / "campaigns.csv").write_text(text)
    return site.run("campaigns", "load", path)


def balance(site):
    return site.run("advertisers", "list", "--json").json["advertisers"][0]["balance"]


def spend(site, count, first=0, second=HOUR):
    site.send(bidding(count, {"a": 1}, first, second))
    with Bench(site) as bench:
        bench.serve(count)


def lose_redis(site):
    ChangeRelay(site.broker, site.store).publish()
    assert not has_unsent(site.store)
    with site.store.redis() as client:
        client.delete(*client.keys(site.store.key("*")))


def test_the_commands_edit_credit_and_undo_with_no_kafka(make_site):
    site = make_site(kafka_bootstrap="127.0.0.1:1")
    load(site, "id,advertiser,advertiser_prepaid\na,acme,yes\nb,acme,\n")
    done = site.run("advertisers", "set", "acme", "daily_budget=1,000.50")
    assert done.out == "~ advertiser acme: daily_budget none -> 1000.50\n"
    paid = [site.run("advertisers", "credit", "acme", 50, "--reference", "r1").out for _ in "12"]
    assert paid[0] == "The balance of acme is 50.00.\n" and "counted before" in paid[1]
    listed = site.run("advertisers", "list").out.splitlines()[-1].split()
    assert listed == ["acme", "daily_budget", "1000.50", "50.00", "-"]
    exported = site.run("campaigns", "export").out
    assert "b,active,even,acme,1000.50,true" in exported
    assert load(site, exported).out.startswith("No change.")

    lines = site.run("history", "list", "--advertiser", "acme").out.splitlines()
    assert lines[1] == "  $ advertiser acme: credit 'r1' of 50.00"
    undone = site.run("history", "undo", lines[2].split()[0]).out
    assert "! advertiser acme loses its advertiser_daily_budget" in undone
    assert (balance(site)["prepaid"], balance(site)["balance_micros"]) == (True, 50_000_000)
    assert "still has campaign 'a'" in site.run("advertisers", "remove", "acme").err
    assert "no advertiser 'x'" in site.run("advertisers", "credit", "x", 1, "--reference", "r").err
    assert "advertisers credit" in load(site, "id,prepaid_balance\na,5\n").err


def test_days_left_go_by_recent_spend(make_site):
    site = make_site(allocator="greedy")
    site.load(Campaign(id="a", advertiser="acme", advertiser_prepaid=True))
    site.run("advertisers", "credit", "acme", 60, "--reference", "r1")
    assert balance(site)["days_left"] is None
    spend(site, 10)
    spend(site, 5, first=10, second=DAY + 12 * HOUR)
    assert balance(site)["days_left"] == 4.5  # 45 left, and 15 spent in a day and a half


def test_a_rebuild_restores_campaigns_balances_and_history_after_redis_lost_everything(make_site):
    site = make_site(allocator="greedy")
    bids = {f"{at:0100}": 1 for at in range(PIECE_BYTES // 100)}  # too much for one record
    a, large = Campaign(id="a", advertiser="acme"), Campaign(id="l", keyword_bids_micros=bids)
    site.load(Campaign(id="gone"), a, large)
    spend(site, 3)
    site.run("advertisers", "set", "acme", "prepaid=true", "weekly_budget=100")
    site.run("advertisers", "credit", "acme", 5, "--reference", "r1")
    site.load(large, a)
    site.run("campaigns", "pause", "l")
    spend(site, 2, first=3)
    before = read_document(site.store), balance(site), read_history(site.store, 99)
    lose_redis(site)

    assert "Restored 4 campaigns, advertisers and credits" in site.run("ledger", "rebuild").out
    after = read_document(site.store)
    assert (after.campaigns, after.advertisers) == (before[0].campaigns, before[0].advertisers)
    assert balance(site)["balance_micros"] == before[1]["balance_micros"] == 3_000_000
    assert read_history(site.store, 99) == before[2]
    assert "counted before" in site.run("advertisers", "credit", "acme", 5, "--reference", "r1").out
    assert "Restored" not in site.run("ledger", "rebuild").out

    # Someone loads a file and repeats a credit before the rebuild.
    lose_redis(site)
    load(site, "id,advertiser,advertiser_prepaid,cpm\na,acme,true,7\n")
    for reference in ("r1", "r2"):
        site.run("advertisers", "credit", "acme", 5, "--reference", reference)
    assert site.run("ledger", "rebuild").status == 0
    assert balance(site)["balance_micros"] == 8_000_000
    assert read_document(site.store).by_id["a"].cpm_micros == 7_000_000
