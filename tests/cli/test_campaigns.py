"""`adalloc campaigns` on a real Redis, and under a real worker."""

import os
import pty
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from adalloc.formats.files.campaigns import read_campaigns
from adalloc.ledger.redis.campaigns import edit_campaigns, read_document
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.ledger.redis.plans import read_plan
from adalloc.ledger.redis.records import campaign_fields
from adalloc.model.advertiser import advertisers_of
from adalloc.model.campaign import Campaign
from tests.support.events import DAY, HOUR, bidding, outcomes
from tests.support.site import eventually

EXAMPLE = Path(__file__).parents[2] / "examples" / "campaigns.csv"


def load(site, text, *options):
    path = site.folder / "campaigns.csv"
    path.write_text(text)
    return site.run("campaigns", "load", path, *options)


def everything_in(site):
    with site.store.redis() as client:
        return {key: client.dump(key) for key in client.scan_iter(f"{site.store.prefix}*")}


def statuses(site):
    return {each.id: each.status for each in read_document(site.store).campaigns}


def test_a_dry_run_shows_the_difference_and_changes_nothing(site):
    header = "id,daily_budget,keyword_bids,targeting,end\n"
    load(site, header + "a,10,boots=0.1; hats=0.2; caps=0.3,os=ios,\nb,5,,,\nsame,1,,,\n")
    before = everything_in(site)
    rows = "same,1.00,,,\na,,boots=0.15; caps=0.3,os!=ios,2026-03-31\nc,0,,,\n"
    assert load(site, header + rows, "--dry-run").out.splitlines() == [
        "~ a: daily_budget 10.00 -> none",
        "~ a: end none -> 2026-03-31",
        "~ a: targeting [os=ios] -> [os!=ios]",
        "~ a: keyword_bids [boots] 0.10 -> 0.15",
        "~ a: keyword_bids [hats] 0.20 -> none",
        "+ c",
        "- b",
        "This was a dry run: nothing was changed.",
    ]
    assert everything_in(site) == before != {}


def test_loading_the_same_file_again_makes_no_new_version(site):
    assert site.run("campaigns", "load", EXAMPLE).out.endswith("10 campaigns, as version 1.\n")
    again = site.run("campaigns", "load", EXAMPLE).out
    assert again == "No change.\nLoaded 10 campaigns, as version 1.\n"


def test_a_pause_is_undone_only_by_resume_or_by_a_file_that_says_active(site):
    load(site, "id,cpm\na,1\nb,1\nc,1\n")
    assert site.run("campaigns", "pause", "a", "b", "c").out.count("active -> paused") == 3
    assert site.run("campaigns", "resume", "c").out == "~ c: status paused -> active\n"
    new = "".join(f"new{at},\n" for at in range(30))
    shown = load(site, f"id,status\n{new}a,\nb,active\nc,\n").out.splitlines()
    assert [statuses(site)[name] for name in "abc"] == ["paused", "active", "active"]
    assert (shown[0], shown[20]) == ("~ b: status paused -> active", "and 14 more changes")


def test_a_merge_replaces_and_adds_but_keeps_the_others_and_their_shared_budget(site):
    load(site, "id,cpm,advertiser,advertiser_total_budget\na,1,x,50\nb,1,x,\n")
    site.run("campaigns", "pause", "a")
    text = "id,cpm,advertiser\nc,3,\na,2,x\n"
    changes = ["~ a: cpm 1.00 -> 2.00", "+ c"]
    assert load(site, text, "--merge", "--dry-run").out.splitlines()[:-1] == changes
    assert load(site, text, "--merge").out.splitlines() == [
        *changes,
        "Loaded 2 campaigns and kept 1 more, as version 3.",
    ]
    assert list(statuses(site).items()) == [("a", "paused"), ("b", "active"), ("c", "active")]


def test_a_merge_that_contradicts_a_shared_budget_changes_nothing(site):
    header = "id,advertiser,advertiser_total_budget\n"
    load(site, header + "a,x,50\n")
    done = load(site, header + "b,x,60\n", "--merge")
    assert (done.status, list(statuses(site))) == (1, ["a"]) and "different values" in done.err


@contextmanager
def on_a_terminal(site, text, *options):
    """Yields the command, and a function that reads the screen until a text is on it."""
    (path := site.folder / "new.csv").write_text(text)
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "adalloc", "campaigns", "load", path, *options]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    process = subprocess.Popen(command, env=site.environment(), **streams)
    os.close(terminal)

    def until(wanted, typing=""):
        os.write(screen, typing.encode())
        shown = ""
        while wanted not in shown:
            shown += os.read(screen, 4096).decode()
        return shown

    try:
        yield process, until
    finally:
        process.kill()
        process.wait()
        os.close(screen)


@pytest.mark.parametrize(
    ("answer", "ending", "left"),
    [("\n", "add --merge", ["a", "b", "old"]), ("y\n", "Loaded", ["a"])],
)
def test_on_a_terminal_it_asks_before_it_removes_a_live_campaign(site, answer, ending, left):
    load(site, "id,end\na,\nb,\nold,2020-01-01\n")
    with on_a_terminal(site, "id\na\n") as (_, until):
        assert until("[y/N]").startswith("- b\r\nLoading new.csv removes 1 live campaign. Go on?")
        until(ending, typing=answer)
    assert list(statuses(site)) == left


def test_the_loss_of_a_shared_budget_is_asked_about_and_shown_first(site):
    load(site, "id,advertiser,advertiser_total_budget,end\nold,x,50,2020-01-01\nb,x,,\n")
    loss = "! advertiser x loses its advertiser_total_budget"
    with on_a_terminal(site, "id,advertiser\nb,x\n") as (_, until):
        assert until("[y/N]").startswith(loss)
    assert load(site, "id,advertiser\nb,x\n").out.splitlines()[:2] == [loss, "- old"]


def test_a_campaign_added_while_it_asks_is_not_removed_unasked(site):
    load(site, "id\na\nb\n")
    with on_a_terminal(site, "id\na\n") as (process, until):
        until("[y/N]")
        load(site, "id\nc\n", "--merge")
        until("someone has just edited", typing="y\n")
        assert process.wait() == 1
    assert list(statuses(site)) == ["a", "b", "c"]


def test_a_script_is_not_asked_nor_a_user_who_says_yes(site):
    load(site, "id\na\nb\nc\n")
    assert load(site, "id\na\nb\n").out.startswith("- c\n")
    with on_a_terminal(site, "id\na\n", "--yes") as (_, until):
        until("Loaded")
    assert list(statuses(site)) == ["a"]


def test_one_unknown_id_pauses_nothing(site):
    load(site, "id,cpm\na,1\n")
    done = site.run("campaigns", "pause", "a", "typo")
    assert (done.status, statuses(site)) == (1, {"a": "active"})
    assert "there is no campaign 'typo', so nothing was changed" in done.err


def test_a_pause_made_during_another_edit_is_not_lost(site):
    load(site, "id,cpm\na,1\n")

    def slow_edit(stored):
        site.run("campaigns", "pause", "a")
        return [*stored, Campaign(id="b")]

    edit_campaigns(site.store, slow_edit)
    assert statuses(site) == {"a": "paused", "b": "active"}


@pytest.mark.parametrize(
    "text",
    [
        "",
        "id,daily_budget\na,20\nb,lots\n",
        "id,daily_bugdet\na,20\n",
        "id,daily_budget\na,20\na,30\n",
        "id,advertiser,advertiser_daily_budget\na,x,1\nb,x,2\n",
    ],
)
def test_a_bad_file_changes_nothing_in_redis(site, text):
    load(site, "id,daily_budget\na,10\n")
    before, done = everything_in(site), load(site, text)
    assert (done.status, done.out) == (1, "") and "campaigns.csv" in done.err
    assert everything_in(site) == before


def test_dates_and_times_come_back_from_redis_as_they_went_in(site):
    ends = "2026-03-31", "2026-03-31 00:00", "2026-03-31T00:00:00+05:30"
    load(site, "id,end\n" + "".join(f"c{at},{end}\n" for at, end in enumerate(ends)))
    midnight = 1_774_915_200_000
    flights = [each.flight[1] - midnight for each in read_document(site.store).campaigns]
    assert flights == [DAY * 1000, 0, -5.5 * HOUR * 1000]


@pytest.mark.parametrize(
    ("suffix", "opening"), [("csv", "id,"), ("json", "{"), ("toml", "version")]
)
def test_an_export_reads_back_as_what_was_loaded(site, suffix, opening):
    path = site.folder / f"export.{suffix}"
    site.run("campaigns", "load", EXAMPLE)
    site.run("campaigns", "export", path)
    assert path.read_bytes().decode() == site.run("campaigns", "export", "--format", suffix).out
    assert path.read_text().startswith(opening)
    exported, loaded = read_campaigns(path), read_campaigns(EXAMPLE)
    assert [campaign_fields(c.id, c) for c in exported] == [
        campaign_fields(c.id, c) for c in loaded
    ]
    assert advertisers_of(exported) == advertisers_of(loaded)


def test_an_export_with_nothing_loaded_says_so_and_spares_the_file(site):
    path = site.folder / "mine.csv"
    path.write_text("mine")
    assert "holds no campaigns" in site.run("campaigns", "export", path).err
    assert path.read_text() == "mine"


class Traffic:
    """Sends events that bid 1.00, and waits for their outcomes."""

    def __init__(self, site):
        self._site, self._sent = site, 0

    def __call__(self, names, second=10 * HOUR):
        first, self._sent = self._sent, self._sent + len(names)
        events = [bidding(1, {name: 1}, at, second + at)[0] for at, name in enumerate(names, first)]
        self._site.send(events)
        eventually(self._is_committed)  # far cheaper to ask than the topic
        decided = self._site.decisions(self._sent)
        return outcomes(decided[each["id"]] for each in events)

    def _is_committed(self):
        positions = read_snapshot(self._site.store).positions.values()
        return sum(each.events for each in positions) == self._sent


def test_a_worker_takes_up_each_edit_and_none_resets_spend(site):
    header, full = "id,daily_budget,advertiser,advertiser_total_budget\n", "limit_reached"
    load(site, header + "a,3,,\nb,,x,2\n")
    site.serve(allocator="greedy")
    send = Traffic(site)
    assert send("aab") == ["a", "a", "b"]

    load(site, header + "c,,x,2\nb,,x,\na,3,,\n")  # another order, and a newcomer
    assert send("aacb") == ["a", full, "c", full]
    load(site, header + "b,,x,2\n")
    assert send("a") == ["no_candidates"]
    load(site, header + "a,4,,\nb,,x,2\nc,,x,\n")  # dropped, then back with one more
    assert send("aac") == ["a", full, full]
    load(site, header + "a,1,,\nb,,x,\nc,,x,\n")  # lowered below its spend, and lifted
    assert send("ab") == [full, "b"]
    assert load(site, header + "a,9,,\nb,oops,,\n").status == 1
    assert send("a") == [full]
    assert site.spend() == {"a": (4_000_000, 4), "b": (2_000_000, 2), "c": (1_000_000, 1)}


def test_a_pause_holds_from_the_next_commit_through_a_reload_a_new_plan_and_midnight(site):
    text = "id,daily_budget,pacing\na,{},asap\nb,100,asap\n"
    load(site, text.format(100))
    site.serve(allocator="adaptive")
    send = Traffic(site)
    assert send("ab" * 10) == ["a", "b"] * 10

    site.run("campaigns", "pause", "a")
    assert send("ab") == ["paused", "b"]
    load(site, text.format(200))
    assert send("ab") == ["paused", "b"]
    assert site.run("train", "--once").status == 0
    plan = read_plan(site.store, read_snapshot(site.store).plan_version)
    planned = dict(zip(plan.resources, plan.curve[:, -1], strict=True))
    assert planned["daily_budget:campaign:a"] == 0 < planned["daily_budget:campaign:b"]
    assert send("ab") == ["paused", "b"]
    assert send("abb", DAY) == ["paused", "b", "b"]
    site.run("campaigns", "resume", "a")
    assert send("a", DAY) == ["a"]
    assert site.spend() == {"a": (1_000_000, 1), "b": (2_000_000, 2)}
