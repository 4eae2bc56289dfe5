"""Edits of the campaigns, above all in a Redis that has reached its maxmemory."""

from contextlib import suppress
from itertools import count

import pytest
import redis

from adalloc.local.redis import LocalRedis
from adalloc.model.campaign import Campaign
from adalloc.store.campaigns import edit_campaigns, read_document
from tests.support.api import ADMIN_KEY, ApiThread
from tests.support.site import eventually

MAXMEMORY = 8 << 20


def fill(server):
    """Until it refuses a write. The limit then falls a little, so no freed buffer makes room."""
    server.call("CONFIG", "SET", "maxmemory", MAXMEMORY)
    with suppress(redis.OutOfMemoryError):
        for number in count():
            server.call("SET", f"filler:{number}", b"x" * 100_000)
    server.call("CONFIG", "SET", "maxmemory", MAXMEMORY * 3 // 4)


def statuses(site):
    return {each.id: each.status for each in read_document(site.store).campaigns}


@pytest.fixture
def server(tmp_path, binary):
    with LocalRedis(tmp_path / "primary", ["--repl-diskless-sync-delay", 0], binary) as started:
        yield started
        started.kill()


def test_the_command_line_pauses_but_adds_no_campaign(make_site, server, tmp_path):
    site = make_site(redis_url=server.url)
    site.load(Campaign(id="a"), Campaign(id="b"))
    fill(server)
    assert site.run("campaigns", "pause", "a") == (0, "~ a: status active -> paused\n", "")
    (tmp_path / "more.csv").write_text("id,cpm\na,1\nb,1\nc,1\n")
    refused = site.run("campaigns", "load", tmp_path / "more.csv")
    assert refused.status and "is full" in refused.err
    assert statuses(site) == {"a": "paused", "b": "active"}
    assert site.status()["campaigns"][0]["id"] == "a"


def test_the_api_pauses_and_waits_for_the_replica(make_site, server, binary, tmp_path):
    """One process was serving when Redis filled, and the other started afterwards."""
    follow = ["--replicaof", "127.0.0.1", server.port]
    with LocalRedis(tmp_path / "replica", follow, binary) as replica:
        eventually(lambda: b"state=online" in server.call("INFO", "replication"))
        site = make_site(redis_url=server.url, redis_min_replicas=1, allocator="greedy")
        site.load(Campaign(id="a"), Campaign(id="b"))
        apis = [ApiThread(site, admin_key=ADMIN_KEY)]
        try:
            fill(server)
            assert apis[0].ask({"bids": {"a": 1}}).status == 503
            apis.append(ApiThread(site, ready=False, admin_key=ADMIN_KEY))
            for api, name in zip(apis, "ab", strict=True):
                reply = api.call("POST", f"/v1/campaigns/{name}/pause", key=ADMIN_KEY)
                assert (reply.status, reply.json.get("status")) == (200, "paused"), reply.body
            assert replica.call("GET", site.store.key("campaigns")).count(b'"paused"') == 2

            server.call("CONFIG", "SET", "maxmemory", 0)
            eventually(apis[0].is_ready)
            assert apis[0].decide(bids={"a": 1, "b": 1})["reason"] == "paused"
        finally:
            for api in apis:
                api.stop()
            replica.kill()


def test_an_edit_that_another_overtakes_is_made_again(open_store, server):
    store, rival = open_store(server.url), open_store(server.url)
    edit_campaigns(store, lambda _: [Campaign(id="a")])

    def add_ours(stored):
        if len(stored) == 1:
            edit_campaigns(rival, lambda theirs: [*theirs, Campaign(id="theirs")])
        return [*stored, Campaign(id="ours")]

    _, after = edit_campaigns(store, add_ours)
    assert ([each.id for each in after.campaigns], after.version) == (["a", "theirs", "ours"], 3)
    assert read_document(store) == after
