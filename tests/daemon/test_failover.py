"""A real worker while its ledger moves to another Redis server."""

from contextlib import suppress

import pytest

from adalloc.errors import HaltedError, UnavailableError
from adalloc.local.redis import LocalRedis
from adalloc.model.campaign import Campaign
from benchmarks.rig.proxy import Proxy
from tests.support.bench import Bench
from tests.support.events import bidding
from tests.support.outages import Migration, once_available
from tests.support.redis_groups import LocalCluster, LocalSentinel
from tests.support.site import eventually

BIDS = {"a": 0.001}
CAMPAIGN = Campaign(id="a", daily_impressions=25)


def serve_through_outages(site, bench, count):
    """Until so many events have a published decision, and the ledger is the sum of those."""

    def step():
        with suppress(UnavailableError):
            bench.worker.step()
            bench.worker.finish()
            return bench.worker.offsets == {0: count}

    eventually(step)
    wins = sum(each["campaign"] == "a" for each in site.decisions(count).values())
    assert wins == min(count, 25)
    assert site.spend() == {"a": (1000 * wins, wins)}


@pytest.mark.parametrize("min_replicas", [1, 0])
def test_a_commit_that_no_replica_has_is_published_only_if_none_is_required(
    make_site, tmp_path, min_replicas
):
    at_once = ["--repl-diskless-sync-delay", 0]
    with (
        LocalRedis(tmp_path / "old", at_once) as old,
        LocalRedis(tmp_path / "new", at_once) as new,
        Proxy(old.port) as endpoint,  # as a managed Redis has
    ):
        new.call("REPLICAOF", "127.0.0.1", old.port)
        url = f"redis://127.0.0.1:{endpoint.port}"
        site = make_site(redis_url=url, redis_min_replicas=min_replicas, allocator="greedy")
        site.load(CAMPAIGN)
        site.send(bidding(10, BIDS))
        with Bench(site) as bench:
            serve_through_outages(site, bench, 10)
            positions = "HGETALL", site.store.key("positions")
            eventually(lambda: b"master_link_status:up" in new.call("INFO"))
            eventually(lambda: new.call(*positions) == old.call(*positions))

            site.send(bidding(20, BIDS, first=10))
            # An idle worker would miss its replica before it had a commit to lose.
            eventually(lambda: bench.worker.owned.poll() or bench.worker.owned._backlog.ready == 20)
            new.call("REPLICAOF", "NO", "ONE")
            if min_replicas:
                with pytest.raises(UnavailableError, match="of 1 replicas"):
                    bench.serve(20)
            else:
                bench.serve(20)
            assert new.call(*positions) != old.call(*positions)
            assert len(site.published()) == (10 if min_replicas else 30)

            old.call("REPLICAOF", "127.0.0.1", new.port)
            endpoint.cut()
            endpoint.target = new.port
            endpoint.mend()
            if min_replicas:
                serve_through_outages(site, bench, 30)
            else:
                with pytest.raises(HaltedError, match="ledger rebuild"):
                    eventually(lambda: once_available(bench.worker.step))
        site.close()


def test_it_serves_on_when_the_sentinels_replace_the_primary(make_site, tmp_path):
    with LocalSentinel(tmp_path, patience=2) as group:
        site = make_site(redis_url=group.url, redis_min_replicas=1, allocator="greedy")
        once_available(site.load, CAMPAIGN)
        site.send(bidding(10, BIDS))
        with Bench(site) as bench:
            serve_through_outages(site, bench, 10)
            group.primary().kill()
            site.send(bidding(20, BIDS, first=10))
            serve_through_outages(site, bench, 30)
        site.close()


def test_it_serves_on_through_a_slot_migration_and_a_cluster_failover(make_site, tmp_path):
    with LocalCluster(tmp_path) as cluster:
        url = "redis://" + ",".join(f"127.0.0.1:{each.port}" for each in cluster.servers[:2])
        site = make_site(redis_url=url, allocator="greedy")
        site.load(CAMPAIGN)
        site.send(bidding(10, BIDS))
        with Bench(site) as bench:
            serve_through_outages(site, bench, 10)

            migration = Migration(cluster, site.store.prefix)
            migration.move(site.store.key("ledger:total"))
            site.send(bidding(10, BIDS, first=10))
            for _ in range(2):  # on its old connection, and on a new one
                with pytest.raises(UnavailableError, match="moving the ledger's hash slot"):
                    eventually(bench.worker.step)
            assert "--cluster fix" in site.run("doctor").out
            migration.finish()
            serve_through_outages(site, bench, 20)

        with Bench(site, redis_min_replicas=1) as bench:
            serve_through_outages(site, bench, 20)
            migration.target.kill()
            eventually(lambda: cluster.owner(migration.slot) is not migration.target)
            migration.target.start()
            site.send(bidding(10, BIDS, first=20))
            serve_through_outages(site, bench, 30)
        site.close()
