from concurrent.futures import ThreadPoolExecutor

from tests.support.redis_groups import LocalSentinel


def test_a_failover_that_sentinel_gives_up_is_asked_for_again(tmp_path):
    with ThreadPoolExecutor(1) as pool, LocalSentinel(tmp_path) as group:
        before, sentinel = group.primary(), group.sentinels[0]
        for server in group.servers:
            server.call("ACL", "SETUSER", "default", "-slaveof", "-replicaof")
        failing_over = pool.submit(group.fail_over)
        sentinel.wait_until(lambda: "-failover-abort" in sentinel.output())
        for server in group.servers:
            server.call("ACL", "SETUSER", "default", "+@all")
        failing_over.result(60)
        assert group.primary() is not before
