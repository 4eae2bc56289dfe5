"""A Store on a real Cluster, through a slot migration and failovers."""

from pathlib import Path

import pytest
from redis.crc import key_slot

from adalloc.errors import UnavailableError
from adalloc.ledger.redis.campaigns import edit_campaigns, read_document
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.ledger.redis.safety import risks
from adalloc.model.campaign import Campaign
from tests.support.guides import blocks
from tests.support.outages import Migration, count, once_available
from tests.support.redis_groups import LocalCluster
from tests.support.site import eventually


@pytest.fixture(scope="module")
def started(tmp_path_factory, binary):
    durable = ["appendonly yes", "appendfsync always"]
    with LocalCluster(tmp_path_factory.mktemp("cluster"), durable, binary) as cluster:
        yield cluster


@pytest.fixture
def cluster(started):
    started.await_whole()
    return started


def owner_of(cluster, store):
    return cluster.owner(key_slot(store.prefix.encode()))


def replica_of(cluster, primary):
    following = [b"slave", b"127.0.0.1", primary.port]
    return next(each for each in cluster.servers if each.call("ROLE")[:3] == following)


def test_any_node_leads_to_the_ledger(cluster, open_store):
    assert [count(open_store(each.url)) for each in cluster.servers] == [1, 2, 3, 4, 5, 6]


def test_the_acl_rule_of_the_manual_is_enough(cluster, open_store):
    (rule,) = blocks(Path(__file__).parents[3] / "docs/operating/redis.md", "text")
    for server in cluster.servers:
        server.call(*rule.split())
    user = {"redis_username": "adalloc", "redis_password": "PASSWORD", "namespace": "adalloc"}
    store = open_store(cluster.url, redis_min_replicas=1, **user)
    assert (count(store), risks(store)) == (1, [])
    owner_of(cluster, store).call("ACL", "SETUSER", "adalloc", "-cluster")
    assert "+cluster|nodes" in str(*risks(store))


def test_half_a_slot_is_never_read_or_written(cluster, open_store):
    store = open_store(cluster.url)
    edit_campaigns(store, lambda _: [Campaign(id="a")])
    stores = [open_store(cluster.url) for _ in range(4)]
    assert [count(each) for each in stores] == [1, 2, 3, 4]

    migration = Migration(cluster, store.prefix)
    migration.move(store.key("count"), store.key("campaigns"))
    uses = count, read_snapshot, read_document, lambda each: each.run("probe")
    for use, connected in zip(uses, stores, strict=True):
        for each in (connected, open_store(migration.target.url)):
            with pytest.raises(UnavailableError, match="is moving the ledger's hash slot"):
                use(each)

    migration.finish()
    with pytest.raises(UnavailableError, match="has moved"):
        count(store)
    assert once_available(count, store) == 5
    assert store.address == f"127.0.0.1:{migration.target.port}"
    assert read_document(store).campaigns[0].id == "a"


def test_a_migration_that_its_source_forgot_is_refused(cluster, open_store):
    count(store := open_store(cluster.url))
    migration = Migration(cluster, store.prefix)
    migration.move(store.key("count"))
    migration.source.call("CLUSTER", "SETSLOT", migration.slot, "STABLE")
    with pytest.raises(UnavailableError, match=r"is split between .* --cluster fix"):
        count(open_store(cluster.url))
    migration.finish()
    assert once_available(count, store) == 2


def test_a_failover_by_hand_is_followed(cluster, open_store):
    store = open_store(cluster.url, redis_min_replicas=1)
    before, old = once_available(count, store), owner_of(cluster, store)
    (successor := replica_of(cluster, old)).call("CLUSTER", "FAILOVER")
    eventually(lambda: old.call("ROLE")[0] == b"slave")
    assert once_available(count, store) > before
    assert store.address == f"127.0.0.1:{successor.port}"


def test_it_outlives_the_only_node_in_its_url(cluster, open_store):
    old = owner_of(cluster, open_store(cluster.url))
    successor, store = replica_of(cluster, old), open_store(old.url, redis_min_replicas=1)
    before = once_available(count, store)
    old.kill()
    stored = once_available(store.transaction, ("GET", store.key("count")))
    assert (stored, store.address) == ([b"%d" % before], f"127.0.0.1:{successor.port}")
    with pytest.raises(UnavailableError, match="0 of 1 replicas"):
        store.require_writable()
    old.start()
    once_available(store.require_writable)
