"""One server, and what a Store says when it cannot be used."""

import pytest

from adalloc.errors import InputError, UnavailableError
from adalloc.ledger.redis.campaigns import edit_campaigns
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.local import redis as local
from adalloc.local.redis import LocalRedis, extra_binary
from adalloc.model.campaign import Campaign
from adalloc.model.ledger import TOTAL
from tests.support.outages import count, frozen
from tests.support.site import eventually


@pytest.fixture
def server(tmp_path, binary):
    with LocalRedis(tmp_path, binary=binary) as started:
        yield started
        started.kill()


@pytest.mark.parametrize(
    ("url", "address"),
    [
        ("redis://", "localhost:6379"),
        ("rediss://me:p%40ss@a:1/2?health_check_interval=5", "a:1"),
        ("redis://a,[::1]:2", "a:6379,::1:2"),
        ("redis+sentinel://:secret@a,b:2/my%20ledger/3", "a:26379,b:2/my ledger"),
        ("unix:///run/redis.sock?db=1", "/run/redis.sock"),
    ],
)
def test_a_url_names_its_servers(open_store, url, address):
    assert open_store(url).address == address


@pytest.mark.parametrize(
    "url",
    ["a:1", "redis://:secret@a:b", "redis://a,", "redis+sentinel://a", "redis+sentinel://a/n/x"],
)
def test_a_wrong_url_is_refused_without_being_quoted(open_store, url):
    with pytest.raises(InputError, match="ADALLOC_REDIS_URL is not like") as error:
        open_store(url)
    assert "secret" not in str(error.value)


@pytest.mark.parametrize(
    "option",
    ["protocol=3", "decode_responses=True", "encoding=ascii", "max_connections=1", "timeout=5"],
)
def test_an_option_that_is_meant_for_other_programs_changes_nothing(open_store, redis_url, option):
    store = open_store(f"{redis_url}?{option}&client_name=ledger")
    edit_campaigns(store, lambda _: [Campaign(id="é")])
    assert read_snapshot(store, [TOTAL]).campaigns_version == 1
    with store.redis() as client:
        assert client.client_getname() == "ledger"
        client.delete(store.key("campaigns"), store.key("state"))


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("pool_size=3", "has the option 'pool_size', which adalloc does not know"),
        ("connection_class=x", "has the option 'connection_class'"),
        ("ssl=true", "has the option 'ssl': for TLS, start it with rediss://"),
        ("ssl_cert_reqs=none", "has the option 'ssl_cert_reqs': for TLS"),
        ("socket_timeout=soon", "has a wrong value for the option 'socket_timeout'"),
        ("socket_timeout=-1", "cannot be used: Timeout value out of range"),
        ("socket_connect_timeout=1e99", "cannot be used"),
        ("secret=@host", "is not like"),
    ],
)
def test_any_other_option_is_refused_with_the_cause(open_store, redis_url, option, cause):
    with pytest.raises(InputError, match=f"ADALLOC_REDIS_URL.*{cause}") as error:
        count(open_store(f"{redis_url}?{option}"))
    assert "secret" not in str(error.value)


def test_a_unix_socket_and_a_database_are_used(open_store, tmp_path_factory):
    path = tmp_path_factory.mktemp("s") / "s"
    with LocalRedis(path.parent, ["--unixsocket", path]) as server:
        eventually(path.exists)
        assert count(open_store(f"unix://{path}?db=3")) == 1
        assert b"db3:keys=1" in server.call("INFO", "keyspace")


def test_a_url_of_the_wrong_kind_says_what_to_write(open_store, server):
    host = f"127.0.0.1:{server.port}"
    with pytest.raises(InputError, match="several servers that are not a Cluster"):
        count(open_store(f"redis://{host},{host}"))
    with pytest.raises(InputError, match="is not a Sentinel that watches 'ledger'"):
        count(open_store(f"redis+sentinel://{host}/ledger"))


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("CONFIG SET maxmemory 1000", "is full .*: raise maxmemory"),
        ("REPLICAOF 127.0.0.1 {port}", "is a read-only replica"),
        ("CONFIG SET min-replicas-to-write 1", "NOREPLICAS"),
    ],
)
def test_a_server_that_refuses_writes_says_why_and_is_still_read(
    open_store, server, command, cause
):
    store = open_store(server.url)
    edit_campaigns(store, lambda _: [Campaign(id="a")])
    store.require_writable()
    assert server.call("EXISTS", store.key("probe")) == 0

    server.call(*command.format(port=server.port).split())
    for write in (
        store.require_writable,
        lambda: count(store),
        lambda: edit_campaigns(store, lambda _: [Campaign(id="b")]),
    ):
        with pytest.raises(UnavailableError, match=cause):
            write()
    assert read_snapshot(store, [TOTAL]).campaigns_version == 1


def test_a_server_that_cannot_save_says_so(open_store, server, tmp_path):
    (tmp_path / "dump.rdb").mkdir()
    server.call("CONFIG", "SET", "save", "3600 1")
    server.call("BGSAVE")
    eventually(lambda: b"rdb_last_bgsave_status:err" in server.call("INFO"))
    with pytest.raises(UnavailableError, match="cannot save to its disk"):
        open_store(server.url).require_writable()


def test_a_silent_server_fails_each_call_and_gets_no_write_twice(open_store, server):
    store = open_store(server.url, timeout=0.5)
    assert count(store) == 1
    with frozen(server):
        with pytest.raises(UnavailableError, match="Timeout"):
            count(store)
        with pytest.raises(UnavailableError, match=r"no answer in 0\.5 s|Timeout"):
            count(store)
    assert count(open_store(server.url)) <= 3


def test_no_replica_is_asked_for_unless_one_is_required(open_store, server):
    store = open_store(server.url)
    store.await_replicas()
    assert store.round_trips == 0
    with pytest.raises(UnavailableError, match="has 0 of 1 replicas online"):
        open_store(server.url, redis_min_replicas=1).require_writable()


def test_an_installed_server_comes_before_the_extras(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert local.redis_binary() == extra_binary()
    for name in ("redis-server", "valkey-server"):
        (tmp_path / name).touch(0o755)
        assert local.redis_binary() == str(tmp_path / name)


def test_a_failure_while_a_script_runs_leaves_no_reply_for_the_next_command(open_store, redis_url):
    store = open_store(redis_url)
    with pytest.raises(ZeroDivisionError):
        store.run_after([("ECHO", "first")], "probe", meanwhile=lambda: 1 / 0)
    assert store.transaction(("ECHO", "second")) == [b"second"]
