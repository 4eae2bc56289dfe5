"""`adalloc topics create`, and what the doctor says of the topics."""

import json
from datetime import date

import pytest

from adalloc.local.processes import free_port
from adalloc.model.campaign import Campaign
from adalloc.model.periods import DAY


@pytest.fixture
def site(apache, make_site, client):
    return make_site(kafka_client=client, allocator="greedy")


def create(site, *arguments):
    return site.run("topics", "create", *arguments)


def days_kept(site):
    return [int(site.broker.config(topic)["retention.ms"]) / DAY for topic in site.settings.topics]


def findings(site, check):
    found = json.loads(site.run("doctor", "--json").out)["findings"]
    return [each for each in found if each["check"] == check and each["level"] != "ok"]


def follow(site, finding):
    """Run the command that a remedy names."""
    assert site.run(*finding["remedy"].split("`")[1].split()[1:]).status == 0


def test_the_defaults_keep_decisions_long_and_one_replica_is_a_warning(site):
    done = create(site)
    assert "-decisions: made; partitions: 4; replicas: 1; kept for 100 days" in done.out
    assert "a broker's failure loses records" in done.err
    assert [len(site.broker.partitions(topic)) for topic in site.settings.topics] == [4, 4, 1]
    assert days_kept(site) == [14, 100, 14]
    assert (create(site).status, create(site, "--partitions", 2).status) == (0, 0)


def test_a_topic_with_less_than_is_asked_for_fails_until_it_is_altered(site):
    site.broker.ensure_topics(site.settings.topics)  # as `feed` and `serve` do
    assert days_kept(site) == [14, 100, 14]
    asked = "--partitions", 4, "--decision-days", 0, "--config", "segment.ms=3600000"
    done = create(site, *asked)
    assert done.status == 1
    for words in ("only 1 of 4 partitions", "retention.ms=8640000000, not -1", "segment.ms"):
        assert words in done.err
    assert len(site.broker.partitions(site.settings.impressions_topic)) == 1

    done = create(site, *asked, "--alter")
    assert "-decisions: altered; partitions: 4; replicas: 1; kept for ever" in done.out
    assert (done.status, create(site, *asked).status) == (0, 0)
    assert days_kept(site)[0] == 14
    assert "only 1 of 3 replicas" in create(site, "--replicas", 3, "--alter").err


def test_a_setting_may_be_left_to_the_broker_and_its_refusals_are_plain(site):
    for wrong, cause in (
        (("--replicas", 3), "only 1 broker"),
        (("--config", "no.such=1"), "Unknown topic config name: no.such"),
        (("--config", "ever"), "not written as name=value"),
    ):
        done = create(site, *wrong)
        assert (done.status, cause in done.err) == (1, True), done.err
    assert create(site, "--config", "retention.ms=").status == 0
    assert days_kept(site) == [7, 7, 7]
    assert "retention.ms" in create(site, "--config", "retention.ms=soon", "--alter").err


def test_the_doctor_finds_unsafe_topics_and_its_remedies_mend_them(site):
    unsafe = {
        "unclean.leader.election.enable": "true",
        "cleanup.policy": "compact",
        "max.message.bytes": "5000",
        "retention.ms": str(DAY),
        "retention.bytes": "1000000",
    }
    site.load(Campaign(id="a"))
    for topic in site.settings.topics:
        site.broker.create_topic(topic, 1, config=unsafe)
    one_broker, *found = findings(site, "replication") + findings(site, "retention")
    causes = "unclean", "compaction", "5,000", "1,000,000 bytes", "rebuild", "outage"
    for each, cause in zip(found, causes, strict=True):
        assert cause in each["found"]
        follow(site, each)
    assert findings(site, "replication") + findings(site, "retention") == [one_broker]


def test_the_doctor_holds_retention_against_the_longest_flight_with_a_total_limit(site):
    site.make_topics()
    year = {"start": date(2026, 1, 1), "end": date(2026, 12, 31)}
    site.load(Campaign(id="daily", daily_impressions=5, **year))
    assert not findings(site, "retention")
    for flight, words in ((year, "is 365 days"), ({}, "has no start or no end")):
        site.load(Campaign(id="long", total_impressions=5, **flight))
        (found,) = findings(site, "retention")
        assert f"campaign long has a total limit, and its flight {words}" in found["found"]
        follow(site, found)
        assert not findings(site, "retention")


def test_billings_topics_are_made_once_needed_and_take_after_the_others(site):
    notices, charges = site.settings.billing_topics
    site.load(Campaign(id="a"))
    assert charges not in create(site, "--partitions", 2, "--decision-days", 400).out
    site.load(Campaign(id="a", billing="click"))
    assert charges not in create(site, "--no-billing").out
    (missing,) = findings(site, "topics")
    assert missing["found"] == f"missing: {notices}, {charges}"
    site.broker.ensure_topics([notices])  # as a worker does
    follow(site, missing)
    said = create(site).out
    assert f"{notices}: exists; partitions: 2; replicas: 1; kept for 14 days" in said
    assert f"{charges}: exists; partitions: 2; replicas: 1; kept for 400 days" in said


def test_without_redis_it_makes_billings_topics_only_when_told(site):
    away = {"redis_url": f"redis://127.0.0.1:{free_port()}"}
    done = site.run("topics", "create", **away)
    assert (done.status, done.out.count("made"), "add --billing" in done.err) == (0, 4, True)
    assert site.broker.config(site.settings.changes_topic_name)["retention.ms"] == "-1"
    done = site.run("topics", "create", "--billing", **away)
    assert (done.status, done.out.count("made"), "Redis" in done.err) == (0, 2, False)


def test_the_doctor_holds_charges_against_a_total_limit_on_clicks(site):
    site.load(Campaign(id="a", billing="click", total_clicks=5))
    create(site, "--no-billing", "--decision-days", 0)
    for topic in site.settings.billing_topics:
        site.broker.create_topic(topic, 1, config={"retention.ms": str(DAY)})
    of_charges, of_notices = findings(site, "retention")
    assert "-charges is kept for 1 days, too few to rebuild" in of_charges["found"]
    assert "campaign a has a total limit" in of_charges["found"]
    follow(site, of_charges)
    follow(site, of_notices)
    assert not findings(site, "retention")
