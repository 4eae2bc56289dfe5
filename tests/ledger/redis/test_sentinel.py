"""A Store on a real Sentinel group, through failovers."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from adalloc.errors import AdallocError, InputError, UnavailableError
from adalloc.ledger.redis.safety import risks
from adalloc.local.redis import LocalRedis
from tests.support.outages import count, frozen, once_available
from tests.support.redis_groups import LocalSentinel

DURABLE = ["appendonly yes", "appendfsync always"]


@pytest.fixture(scope="module")
def started(tmp_path_factory, binary):
    with LocalSentinel(tmp_path_factory.mktemp("sentinel"), DURABLE, binary, patience=2) as group:
        yield group


@pytest.fixture
def group(started):
    started.await_whole()
    return started


def test_a_wrong_name_or_scheme_says_what_to_write(group, open_store):
    with pytest.raises(InputError, match="not a Sentinel that watches 'ledgers'"):
        count(open_store(group.url + "s"))
    with pytest.raises(InputError, match=r"is a Sentinel, so write .* redis\+sentinel://"):
        count(open_store(group.sentinels[0].url))


def test_sentinels_have_a_login_of_their_own(group, open_store, tmp_path):
    rights = "+sentinel|master +sentinel|get-master-addr-by-name"
    config = [f"sentinel monitor own 127.0.0.1 {group.primary().port} 9", "user default off"]
    with LocalRedis(
        tmp_path, ["--sentinel"], config=[*config, f"user ads on >horse {rights}"]
    ) as s:
        url = f"redis+sentinel://127.0.0.1:{s.port}/own/2"
        login = {"redis_sentinel_username": "ads", "redis_sentinel_password": "horse"}
        assert count(open_store(url, **login)) == 1
        assert b"db2:keys=1" in group.primary().call("INFO", "keyspace")
        for wrong in ({}, login | {"redis_sentinel_password": "mule"}):
            with pytest.raises(AdallocError, match="ADALLOC_REDIS_SENTINEL_PASSWORD"):
                count(open_store(url, **wrong))


def test_replicas_that_are_not_waited_for_are_a_risk(group, open_store):
    assert ["MIN_REPLICAS" in each.remedy for each in risks(open_store(group.url))] == [True]
    assert risks(open_store(group.url, redis_min_replicas=1)) == []


def test_a_managed_redis_needs_replicas_and_no_append_only_file(open_store, tmp_path):
    with LocalRedis(tmp_path, config=['rename-command CONFIG ""']) as server:
        assert "MIN_REPLICAS" in str(*risks(open_store(server.url)))
        assert risks(open_store(server.url, redis_min_replicas=1)) == []


def test_one_sentinel_that_answers_is_enough(group, open_store):
    with frozen(*group.sentinels[:2]):
        assert count(open_store(group.url, timeout=2)) == 1


def test_the_wait_covers_every_replica_and_the_writes_of_other_connections(group, open_store):
    waiter, writer = open_store(group.url, 1, redis_min_replicas=1), open_store(group.url)
    once_available(waiter.await_replicas)
    with frozen(next(each for each in group.servers if each is not group.primary())):
        count(writer)
        with pytest.raises(UnavailableError, match="only 1 of 2 replicas"):
            waiter.await_replicas()
    once_available(waiter.await_replicas)


def test_a_failover_by_hand_loses_no_write_that_was_waited_for(group, open_store):
    """The old primary and its other replica go on taking writes for some seconds."""
    store, old, counts = open_store(group.url, redis_min_replicas=1), group.primary(), []
    once_available(count, store)
    with ThreadPoolExecutor() as pool:
        failover = pool.submit(group.fail_over)
        while store.address.endswith(f":{old.port}"):
            counts.append(once_available(count, store))
        failover.result()
    assert len(counts) > 1
    assert counts == sorted(set(counts))


def test_a_killed_primary_is_replaced_and_comes_back_as_a_replica(group, open_store):
    store, old = open_store(group.url, redis_min_replicas=1), group.primary()
    before = once_available(count, store)
    old.kill()
    with pytest.raises(UnavailableError):
        count(store)
    assert once_available(count, store) > before
    old.start()
    assert once_available(count, fresh := open_store(group.url)) > before + 1
    assert fresh.address == store.address != f"127.0.0.1:{old.port}"
