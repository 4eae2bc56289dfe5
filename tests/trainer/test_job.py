"""The trainer on a real Redis: seeding, publishing, rolling back, and two at once."""

import json
from dataclasses import replace
from datetime import timedelta

import pytest

from adalloc.engine.candidates import Candidates
from adalloc.formats.files.campaigns import read_campaigns
from adalloc.formats.files.logs import read_log
from adalloc.formats.files.problems import Problems
from adalloc.ledger.redis import plans, sample
from adalloc.ledger.redis.campaigns import read_catalog
from adalloc.ledger.redis.sample import read_counts
from adalloc.local.synthetic.logs import FIRST_DAY, day_of_records, write_workload
from adalloc.local.synthetic.market import Market
from adalloc.model.progress import Progress
from adalloc.replay import replay
from adalloc.replay.sample import MemorySample
from adalloc.trainer import job
from adalloc.trainer.stored import StoredSample
from tests.support.bench import Bench
from tests.support.site import eventually, scrape

MARKET = Market(seed=5, campaigns=20, events=20_000)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return write_workload(MARKET, tmp_path_factory.mktemp("market"))


@pytest.fixture
def trained(site, files):
    site.run("campaigns", "load", files[0])
    assert "published plan 1" in site.run("train", "--once", "--history", files[1]).out
    return site


def log(path):
    return read_log([path], problems=Problems())


def test_it_says_why_there_is_no_plan(site, files):
    done = site.run("train", "--once")
    assert (done.status, "holds no campaigns" in done.err) == (1, True)
    site.run("campaigns", "load", files[0])
    assert "no sampled traffic" in site.run("train", "--once").out
    assert "no plan yet" in site.run("plans", "rollback").err


def test_seeding_twice_does_not_double_the_traffic(trained, files):
    counts = read_counts(trained.store)
    assert sum(counts.values()) == len(files[1].read_text().splitlines())
    trained.run("train", "--once", "--history", files[1])
    assert read_counts(trained.store) == counts


def test_workers_keep_the_same_bounded_sample_as_replay(site, files):
    site.run("campaigns", "load", files[0])
    days = (FIRST_DAY - timedelta(1), FIRST_DAY)
    records = [each for day in days for part in day_of_records(MARKET, day) for each in part]
    site.send(records)
    with Bench(site, sample_size=64, batch_size=700, allocator="greedy") as bench:
        bench.serve(len(records))
    candidates, expected = Candidates(read_catalog(site.store)), MemorySample(64)
    for arrivals in (*log(files[1]), *log(files[2])):
        expected.add(candidates.batch(arrivals)[0], arrivals.record.argsort())
    stored = StoredSample(site.store, candidates)
    stored.refresh(Progress({}))
    assert stored.counts() == expected.counts()
    assert {stored.batch(bucket).size for bucket in stored.counts()} >= {8, 64}
    for bucket in stored.counts():
        assert stored.batch(bucket).size <= 64
        assert stored.batch(bucket).charge.tolist() == expected.batch(bucket).charge.tolist()


def test_plans_are_listed_shown_rolled_back_and_held(trained):
    first = trained.run("plans", "show", "--json").json
    plan = plans.read_plan(trained.store, 1)
    plans.publish(trained.store, replace(plan, price=plan.price + 1), seen=1)
    assert trained.run("plans", "show", "--json").json["prices"] != first["prices"]

    assert "as version 3" in trained.run("plans", "rollback", "--hold", 5).out
    assert trained.run("plans", "show", "--json").json == first | {"version": 3}
    assert "3 (was 1)" in trained.run("plans", "list").out
    assert "daily_budget" in trained.run("plans", "show", 2).out
    assert "held" in trained.run("train", "--once").out
    trained.run("plans", "release")
    assert "published plan 4" in trained.run("train", "--once").out

    for seen in range(4, 20):
        plans.publish(trained.store, plan, seen)
    assert len(trained.run("plans", "list", "--json").json["plans"]) == plans.PLANS_KEPT
    assert "plan 1 is not kept" in trained.run("plans", "rollback", 1).err


def test_of_two_trainers_at_once_only_one_publishes(trained, monkeypatch):
    slow, quick = (job.Trainer(trained.settings, trained.store) for _ in range(2))
    train = job.train

    def overtaken(*arguments, **options):
        monkeypatch.undo()
        assert quick.train() == "published"
        return train(*arguments, **options)

    monkeypatch.setattr(job, "train", overtaken)
    assert slow.train() == "overtaken"
    assert [each.version for each in plans.list_plans(trained.store)] == [2, 1]


def test_a_damaged_plan_stops_neither_serving_nor_training(trained):
    with trained.store.redis() as client:
        client.set(trained.store.key("plan:1"), b"cos\nsystem\n(S'true'\ntR.")  # a pickle
    trained.send(next(day_of_records(MARKET, FIRST_DAY)))
    with Bench(trained) as bench:
        bench.serve(1)
    assert "damaged" in trained.run("plans", "show").err
    assert "published plan 2" in trained.run("train", "--once").out


@pytest.mark.long
def test_two_workers_with_a_trainer_earn_what_replay_does_on_a_backlog_of_a_day(trained, files):
    trained.make_topics(partitions=4)
    trainer = trained.start("train")
    workers = trained.serve(2, batch_size=2000)
    trainer.await_ready()
    eventually(lambda: [scrape(each)["adalloc_partitions"] for each in workers] == [2, 2])
    records = [each for part in day_of_records(MARKET, FIRST_DAY) for each in part]
    trained.send(records)
    sent = len(records)
    eventually(lambda: trained.status()["events_ever"] == sent, timeout=200, pause=0.5)

    (offline,) = replay(read_campaigns(files[0]), log(files[2]), log(files[1])).runs
    live = trained.status()
    assert live["value_micros"] / offline.optimum_micros > offline.ratio - 0.005
    assert live["optimum_bound_micros"] >= offline.optimum_micros * (1 - 2e-4)
    assert live["ratio"] == pytest.approx(offline.ratio, abs=0.01)
    shown = scrape(trainer)
    assert shown["adalloc_trainings_total", "published"] >= 10
    assert shown["adalloc_plan_version"] >= 10
    assert json.loads(trainer.get("/status.json")[1])["events"] == sent
    assert trainer.stop() == 0


def test_a_bad_edit_of_the_calendar_is_logged_and_stops_no_training(trained, tmp_path, caplog):
    (path := tmp_path / "calendar.toml").write_text(
        f"[[occasions]]\nstart = {FIRST_DAY}\nfactor = 0.1"
    )
    usual = plans.read_plan(trained.store, 1).projected.sum()
    trainer = job.Trainer(trained.settings.model_copy(update={"calendar": path}), trained.store)
    path.write_text("[[occasions]]\nstart = soon")
    assert trainer.train() == "published"
    assert trainer.plan.projected.sum() < usual / 2
    assert "keeping the last good calendar" in caplog.text
    assert "calendar.toml: not valid TOML" in trained.run("train", "--calendar", path).err


def test_the_sample_is_read_again_only_after_an_edit_that_changes_bids(trained, monkeypatch):
    trainer, fetched = job.Trainer(trained.settings, trained.store), []
    trainer.train()
    read_bucket = sample.read_bucket
    monkeypatch.setattr(sample, "read_bucket", lambda *at: fetched.append(at) or read_bucket(*at))
    first, *others = read_catalog(trained.store).campaigns
    trained.load(first.model_copy(update={"status": "paused"}), *others)
    assert (trainer.train(), fetched) == ("published", [])
    assert trainer.plan.campaigns_version == 2
    assert not trainer.plan.projected[0].any()
    trained.load(first.model_copy(update={"cpm_micros": 123}), *others)
    trainer.train()
    assert fetched
