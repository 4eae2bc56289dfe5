"""The operator's guides are current, and their commands work."""

import re
from pathlib import Path

import pytest
import redis

from adalloc.broker import expiry
from adalloc.errors import AdallocError
from adalloc.ledger.redis.holds import read_records
from adalloc.local.redis import LocalRedis
from adalloc.model.campaign import Campaign
from adalloc.model.periods import DAY, FOREVER
from adalloc.monitor.pace import PACES
from tests.support.backups import tables
from tests.support.bench import Bench
from tests.support.events import bidding
from tests.support.guides import blocks, commands, parse
from tests.support.notices import notify, serve_notices
from tests.support.site import eventually

ROOT = Path(__file__).parents[2]
NAMES = "deploy", "monitoring", "replay", "runbook", "redis", "kafka"
GUIDES = [next(ROOT.glob(f"docs/*/{name}.md")) for name in NAMES]
NOT_HERE = {"docker", "kubectl", "sudo", "sudoedit", "alias", "export"}
[ACL_RULE] = [each.split() for each in blocks(ROOT / "docs/operating/redis.md", "text")]


@pytest.mark.parametrize("page", GUIDES, ids=NAMES)
def test_a_guide_shows_only_commands_that_are_run_or_checked(page):
    for words in commands(page):
        assert words[0] in {"adalloc", "promtool", *NOT_HERE}
        if words[0] == "kubectl" and "exec" in words:
            parse(words[words.index("--") + 2 : words.index("<")])


def test_the_pace_table_has_every_verdict():
    source = (ROOT / "adalloc/monitor/pace.py").read_text()
    verdicts = re.findall(rf'"({"|".join(PACES)})", "([^"]+ [^"]+)"\)', source)
    assert verdicts
    table = (ROOT / "docs/reference/status.md").read_text().split("## Pace")[1].split("\n##")[0]
    rows = re.findall(r"^\| `(\w+)` \| (.*?) \|", table, re.M)
    assert [row for row in rows if "cause" not in row[1]] == verdicts


def test_the_acl_rule_has_every_command_of_the_store():
    scripts = "".join(path.read_text() for path in (ROOT / "adalloc/ledger/redis").glob("*.lua"))
    called = {f"+{name.lower()}" for name in re.findall(r"redis\.p?call\('(\w+)'", scripts)}
    code = "".join(path.read_text() for path in (ROOT / "adalloc/ledger/redis").glob("*.py"))
    methods = set(re.findall(r"\b(?:client|writes)\.([a-z]+)\(", code))
    called |= {f"+{name}" for name in methods - {"close", "pipeline", "execute", "delete"}}
    called |= {f"+{name.lower()}" for name in re.findall(r'\("([A-Z]+)", (?:store\.)?key', code)}
    assert {"+setrange", "+hlen", "+bitop"} <= called <= set(ACL_RULE)


@pytest.fixture
def restricted(make_site, tmp_path_factory):
    """A deployment on the advised redis.conf, as the advised user, and Redis's administrator."""
    lines = (ROOT / "deploy/redis.conf").read_text().splitlines()
    options = [word for line in lines if line[0] != "#" for word in f"--{line}".split()]
    with (
        LocalRedis(tmp_path_factory.mktemp("redis"), options) as server,
        redis.Redis.from_url(server.url) as admin,
    ):
        admin.execute_command(*ACL_RULE)
        user = {"redis_username": "adalloc", "redis_password": "PASSWORD", "namespace": "adalloc"}
        site = make_site(redis_url=server.url[:-1] + "1", kafka_group=f"g{server.port}", **user)
        yield site, admin
        site.close()


def refusals(admin):
    return [each for each in admin.acl_log() if "client|" not in each["object"]]


def test_the_commands_of_the_guides_work_in_their_order(restricted, tmp_path, monkeypatch):
    site, admin = restricted
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    shown = [words[1:] for page in GUIDES for words in commands(page) if words[0] == "adalloc"]
    events = len((ROOT / "examples/events.jsonl").read_text().splitlines())
    said = {}
    for arguments in shown:
        done = site.run(*arguments)
        assert done.status == 0, (arguments, done)
        said[arguments[0]] = done.out
        if arguments[0] == "topics":
            site.start("serve")
        if arguments[0] == "feed":
            site.decisions(events)
            eventually(lambda: site.run("train", "--once").out.startswith("published"))
    found = [line.split()[:2] for line in said["doctor"].splitlines() if line[0] != " "]
    assert [each for each in found if each[0] != "ok"] == [["warning", "replication"]]  # one broker
    assert f"agrees with {events:,} decisions" in said["ledger"]
    assert refusals(admin) == []


def test_the_acl_rule_covers_holds_from_their_making_to_their_expiry(restricted, monkeypatch):
    site, admin = restricted
    site.load(Campaign(id="a", billing="impression", daily_impressions=100))
    site.send(bidding(3, {"a": 0.001}))
    with Bench(site, allocator="greedy") as bench:
        bench.serve(3)
        notify(site, ("impression", site.decisions(3)["e0"]["token"]))
        serve_notices(bench, 1)
        for command in ("doctor", "status", "ledger verify", "ledger rebuild"):
            assert site.run(*command.split()).status == 0, command
        now = expiry.time.time_ns
        monkeypatch.setattr(expiry.time, "time_ns", lambda: now() + 2 * DAY * 10**6)
        bench.step_until(
            lambda: bench.watch.look(site.broker) or not read_records(site.store, FOREVER, 1)
        )
    assert (site.spend(), refusals(admin)) == ({"a": (1000, 1)}, [])


def test_the_first_releases_acl_rule_serves_until_a_campaign_holds_money(restricted):
    site, admin = restricted
    added = "wait", "hlen", "bitop", "bitcount", "zrangebyscore", "getrange", "cluster", "config"
    admin.execute_command("ACL", "SETUSER", "adalloc", *(f"-{name}" for name in added))
    site.load(Campaign(id="a"))
    site.send(bidding(2, {"a": 0.001}))
    with Bench(site, allocator="greedy") as bench:
        bench.serve(2)
        assert site.run("doctor").status == 0
        before = tables(site)
        site.load(Campaign(id="a", billing="impression"))
        site.send(bidding(1, {"a": 0.001}, first=2))
        with pytest.raises(AdallocError, match="may not run BITCOUNT, BITOP, ZRANGEBYSCORE"):
            bench.serve(1)
    assert tables(site) == before
    assert "may not run BITCOUNT" in site.run("doctor").out
