"""Edits of the campaigns, above all in a Redis that has reached its maxmemory."""

import random
import re
from contextlib import suppress
from itertools import count

import pytest
import redis

from adalloc.engine.candidates import Candidates
from adalloc.engine.media import Showing
from adalloc.errors import AdallocError
from adalloc.ledger.redis.campaigns import edit_campaigns, make_edit, read_catalog, read_document
from adalloc.ledger.redis.history import read_history
from adalloc.local.redis import LocalRedis
from adalloc.model.campaign import Ad, Campaign
from adalloc.model.document import Edit
from adalloc.model.edits import with_status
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
            records = replica.call("HVALS", site.store.key("records"))
            assert b"".join(records).count(b'"paused"') == 2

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


def pause(store, name):
    make_edit(store, lambda document: with_status(document, [name], "paused"))


def test_a_pause_moves_and_parses_only_its_own_campaign(open_store, server):
    editor, reader = open_store(server.url), open_store(server.url)
    many = [Campaign(id=f"c{at}", advertiser="x", creative="." * 1000) for at in range(500)]
    edit_campaigns(editor, lambda _: many)
    before = read_document(reader)
    server.call("CONFIG", "RESETSTAT")
    pause(editor, "c7")
    after = read_document(reader)
    moved = re.findall(rb"total_net_(?:in|out)put_bytes:(\d+)", server.call("INFO", "stats"))
    assert 0 < sum(map(int, moved)) < 20_000
    assert [each.id for each in after.campaigns if each is not before.by_id[each.id]] == ["c7"]
    assert after.by_id["c7"].status == "paused"


def test_a_reader_agrees_with_a_fresh_one_however_many_edits_it_missed(open_store, server):
    editor, chance = open_store(server.url), random.Random(1)
    readers = {every: open_store(server.url) for every in (1, 7, 110)}
    for number in range(221):
        budgets = {name: chance.choice([None, 1, 2]) for name in "xy"}
        owners = {
            name: chance.choice("xy") for name in chance.sample("abcdef", chance.randint(0, 6))
        }
        wanted = [
            Campaign(id=name, advertiser=its, advertiser_total_budget_micros=budgets[its])
            for name, its in owners.items()
        ]
        edit_campaigns(editor, lambda _, wanted=wanted: wanted)
        for reader in (each for every, each in readers.items() if number % every == 0):
            assert read_document(reader).campaigns == wanted
            assert read_document(reader) == read_document(editor)
    assert read_document(open_store(server.url)) == read_document(editor)


def test_a_reader_notices_another_edit_under_the_version_of_a_lost_one(open_store, server):
    editor, reader = open_store(server.url), open_store(server.url)
    edit_campaigns(editor, lambda _: [Campaign(id="a"), Campaign(id="b")])
    backup = {key: server.call("DUMP", key) for key in server.call("KEYS", "*")}
    pause(editor, "a")
    lost = read_document(reader)
    server.call("FLUSHALL")
    for key, dumped in backup.items():
        server.call("RESTORE", key, 0, dumped)
    pause(editor, "b")
    found = read_document(reader)
    assert found.version == lost.version
    assert [each.status for each in found.campaigns] == ["active", "paused"]


def test_lost_accounts_are_an_error_and_never_a_fresh_start(open_store, server):
    edit_campaigns(store := open_store(server.url), lambda _: [Campaign(id="a")])
    server.call("DEL", store.key("accounts"))
    with pytest.raises(AdallocError, match="accounts has lost entries"):
        read_document(open_store(server.url))


@pytest.mark.parametrize(("count", "size", "kept"), [(10_050, 1, 10_000), (170, 200_000, 159)])
def test_the_history_is_bounded_by_count_and_by_bytes(open_store, server, count, size, kept):
    store = open_store(server.url)
    added = {f"c{at}": Campaign(id=f"c{at}", creative="." * size) for at in range(count)}
    make_edit(store, lambda _: Edit(campaigns=added))
    assert server.call("HLEN", store.key("history")) == kept
    assert read_history(store, 1)[0].record == f"c{count - 1}"


def test_a_catalog_has_what_creatives_fit_and_none_of_their_markup(open_store, server):
    editor, worker = open_store(server.url), open_store(server.url)
    ads = Ad(id="plain"), Ad(id="video", creative="<VAST>marked http://a.example</VAST>")
    campaign = Campaign(id="a", creative="<p>marked</p>", ads=ads)
    edit_campaigns(
        editor, lambda _: [campaign, Campaign(id="b", creative={"url": "https://marked"})]
    )

    def showings(catalog):
        return [Showing.of(c, c.filled_in(ad)) for c in catalog.campaigns for ad in (None, *c.ads)]

    lean, whole = read_catalog(worker), read_document(open_store(server.url))
    assert whole.by_id["a"] == campaign and showings(lean) == showings(whole.catalog())
    assert len(set(showings(lean))) == 3 and "marked" not in repr(lean.campaigns)
    assert b"marked" not in b"".join(server.call("HVALS", worker.key("records")))

    for creative, is_alike in (
        ("<p>other</p>", True),
        ("<img src=http://a.example>", False),
        (None, False),
    ):
        edited = campaign.model_copy(update={"creative": creative})
        make_edit(editor, lambda _, edited=edited: Edit({"a": edited}))
        assert Candidates(lean).matches_like(read_catalog(worker)) == is_alike
        assert read_document(worker).by_id["a"] == edited
    edit_campaigns(editor, lambda _: [])
    assert not server.call("EXISTS", worker.key("creatives"))


@pytest.mark.parametrize("odd", [True, 1.5, 10**30])
def test_a_native_creative_with_an_odd_number_does_not_stop_workers(open_store, server, odd):
    creative = {"assets": [{"id": odd, "img": {"url": "u", "type": odd, "w": odd, "h": odd}}]}
    campaign = Campaign(id="a", creative=creative)
    edit_campaigns(open_store(server.url), lambda _: [campaign])
    (lean,) = read_catalog(open_store(server.url)).campaigns
    assert Showing.of(lean, lean.filled_in()) == Showing.of(campaign, campaign.filled_in())
