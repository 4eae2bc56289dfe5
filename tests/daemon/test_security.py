"""TLS, SASL and ACL users, with secrets from files that never reach a log."""

import subprocess
import time
from contextlib import closing
from pathlib import Path

import pytest

from adalloc.broker.base import BrokerError
from adalloc.broker.scan import scan
from adalloc.local.processes import free_port
from adalloc.local.redis import LocalRedis
from adalloc.model.campaign import Campaign
from tests.support.api import ApiThread
from tests.support.bench import Bench
from tests.support.events import bidding, records
from tests.support.facts import recording, sums
from tests.support.long import first_and_long
from tests.support.notices import notify, serve_notices
from tests.support.secured import PASSWORD, SCRAMS, SecuredKafka, token, token_server
from tests.support.site import eventually
from tests.support.topics import CLIENTS, filled


@pytest.fixture(params=first_and_long("confluent", CLIENTS))
def client(request):
    return request.param


def rights_in(table):
    """By a user who is named after a command: its operations on each topic, and on the group."""
    rows = (line.split("|")[1:-1] for line in table.splitlines() if line[:3] == "| `")
    return {
        command.strip(" `").split()[-1].lstrip("-"): [c.replace(",", "").split() for c in cells]
        for command, *cells in rows
    }


_SECTION = (
    (Path(__file__).parents[2] / "docs/operating/kafka.md").read_text().split("### Rights")[1]
)
_TABLES = _SECTION.split("\n## ")[0].split("| Command ")[1:]
RIGHTS, BILLING_RIGHTS, API_RIGHTS = map(rights_in, _TABLES)


@pytest.fixture(scope="module")
def certificates(tmp_path_factory, tool):
    """Two that have signed themselves, each with its key."""
    folder, made = tmp_path_factory.mktemp("tls"), []
    for name in ("ours", "other"):
        certificate, key = folder / f"{name}.pem", folder / f"{name}.key"
        request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2"
        subject = "-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1"
        files = "-keyout", key, "-out", certificate
        command = [tool("openssl", "openssl"), *request.split(), *subject, *files]
        subprocess.run(command, check=True, capture_output=True)
        made.append((certificate, key))
    return made


@pytest.fixture(scope="module")
def secured(apache, tmp_path_factory, certificates):
    users = RIGHTS | API_RIGHTS
    with SecuredKafka(tmp_path_factory.mktemp("secured"), *certificates[0], users) as server:
        yield server


def assert_usable(broker):
    topic = filled(broker, [b"x"])
    assert [each.values for each in scan(broker, topic)] == [[b"x"]]


def assert_refused(site, cause, **change):
    done = site.run("topics", "create", **change)
    assert (done.status, "horse" in done.err) == (1, False)
    assert cause in done.err


def test_kafka_over_mutual_tls(make_site, secured, certificates, client):
    site = make_site(kafka_client=client, **secured.mutual())
    assert_usable(site.broker)
    stranger, its_key = certificates[1]
    assert_refused(site, "certificate verify failed", kafka_ca_file=stranger)
    assert_refused(site, "cannot use Kafka", kafka_cert_file=stranger, kafka_key_file=its_key)


@pytest.mark.parametrize("mechanism", ["PLAIN", *SCRAMS])
def test_kafka_with_a_password(make_site, secured, client, mechanism):
    assert_usable(make_site(kafka_client=client, **secured.login(mechanism)).broker)


def test_a_wrong_password_ends_a_worker_and_reaches_no_log(make_site, secured, client):
    site = make_site(kafka_client=client, **secured.login("SCRAM-SHA-512"))
    worker = site.start("serve", kafka_sasl_password="wrong-horse", log_level="debug")
    assert worker.child.wait(120) == 1
    assert "invalid credentials" in worker.output().partition("adalloc: cannot use Kafka")[2]
    assert "horse" not in worker.output()


def test_oauth_tokens_are_granted_and_renewed(make_site, secured, client):
    with token_server(lifetime=4) as (url, granted):
        given = secured.login("OAUTHBEARER") | {"kafka_oauth_token_url": url}
        site = make_site(kafka_client=client, kafka_oauth_scope="a b", **given)
        assert_usable(site.broker)
        assert set(granted) == {"grant_type=client_credentials&scope=a+b"}
        topic = site.settings.impressions_topic
        with closing(site.broker.producer()) as producer:
            before = len(granted)
            time.sleep(4)
            producer.send(topic, ["key"], [b"y"])
            producer.flush()
        assert len(granted) > before
        assert site.broker.extents(topic)[0].end == 2
        assert_refused(site, "401", kafka_sasl_password="wrong-horse")


def test_an_oauth_token_may_come_from_a_file(make_site, secured, client, tmp_path):
    (path := tmp_path / "token").write_text(token() + "\n")
    given = secured.login("OAUTHBEARER", user="") | {"kafka_oauth_token_file": path}
    site = make_site(kafka_client=client, kafka_oauth_extensions="pool=a", **given)
    assert_usable(site.broker)
    path.write_text("")
    assert_refused(site, "there is no token in")


def run(site, user, *arguments, **given):
    done = site.run(*arguments, kafka_sasl_username=user, **given)
    assert (done.status, "cannot be seen" in done.out + done.err) == (0, False), done
    return done.out


def grant(secured, rights, topics, *groups):
    places = [*(("topic", name) for name in topics), *(("group", name) for name in groups)]
    secured.grant(
        (user, *place, operation)
        for user, row in rights.items()
        for place, operations in zip(places, row, strict=True)
        for operation in operations
    )


def test_each_command_works_with_only_its_rights_in_the_manual(make_site, secured, client):
    site = make_site(kafka_client=client, allocator="greedy", **secured.login())
    grant(secured, RIGHTS, site.settings.topics, site.settings.group)
    run(site, "create", "topics", "create", "--partitions", 1)
    run(site, "alter", "topics", "create", "--partitions", 2, "--decision-days", 200, "--alter")
    site.load(Campaign(id="a"))
    run(site, "feed", "feed", "-", stdin=b"\n".join(records(bidding(9, {"a": 1}))))
    site.send([b"junk"])
    with Bench(site, kafka_sasl_username="serve") as bench:
        del bench.broker.member  # so that it joins the group
        bench.serve(10)
    assert len(site.decisions(9)) == 9
    assert sum(map(len, scan(site.broker, site.settings.dead_topic))) == 1
    exported = site.run("export", kafka_sasl_username="export")
    assert (exported.status, len(exported.out.splitlines())) == (0, 9)
    assert "any events of the API are left out" in exported.err
    assert "agrees" in run(site, "ledger", "ledger", "verify")
    run(site, "ledger", "ledger", "reposition", "--force")
    run(site, "doctor", "doctor")


def test_billing_works_with_only_its_further_rights_in_the_manual(make_site, secured, client):
    site = make_site(kafka_client=client, allocator="greedy", **secured.login())
    grant(secured, RIGHTS, site.settings.topics, site.settings.group)
    topics = *site.settings.billing_topics, site.settings.decisions_topic
    grant(secured, BILLING_RIGHTS, topics, site.settings.notices_group)
    site.load(Campaign(id="a", billing="impression"))
    run(site, "create", "topics", "create", "--partitions", 1)
    longer = "--decision-days", 200, "--event-days", 200
    assert run(site, "alter", "topics", "create", *longer, "--alter").count("200 days") == 5
    site.send(bidding(1, {"a": 0.001}))
    with Bench(site, kafka_sasl_username="serve") as bench:
        del bench.broker.member
        bench.serve(1)
        notify(site, ("click", site.decisions(1)["e0"]["token"]))
        serve_notices(bench, 1)
        bench.watch.look(bench.broker)
    with Bench(site, kafka_sasl_username="serve") as bench:
        bench.worker.step()  # which checks the ledger against the charges
    secured.grant([("record", "topic", site.settings.changes_topic_name, "Read")])
    with recording(site, kafka_sasl_username="record", facts=str(site.folder)) as catch_up:
        catch_up()
    assert sums(site.folder) == {"a": 1000}
    assert "and 1 charges" in run(site, "ledger", "ledger", "verify")
    run(site, "ledger", "ledger", "rebuild")
    assert '"clicked":["a"]' in run(site, "export", "export")
    assert site.settings.charges_topic in run(site, "doctor", "doctor")


def test_the_api_works_with_only_its_rights_in_the_manual(make_site, secured, client):
    site = make_site(kafka_client=client, allocator="greedy", **secured.login())
    settings = site.settings
    grant(secured, RIGHTS, settings.topics, settings.group)
    topics = settings.api_events_topic, settings.decisions_topic, settings.charges_topic
    grant(secured, API_RIGHTS, topics)
    site.load(Campaign(id="a"))
    site.make_topics()
    api = ApiThread(site, kafka_sasl_username="api")
    try:
        api.decide(id="e1", bids={"a": 1})
    finally:
        api.stop()
    assert list(site.decisions(1)) == ["e1"]
    assert '"e1"' in run(site, "export", "export")


def test_a_missing_right_is_an_error_that_names_its_topic_or_group(make_site, secured, client):
    site = make_site(kafka_client=client, **secured.login())
    events, decisions, _ = site.settings.topics
    site.make_topics()
    site.send([b"x"])
    secured.grant([("serve", "topic", events, "Describe"), ("serve", "topic", decisions, "Read")])
    names = {name: getattr(site.settings, name) for name in ("namespace", "impressions_topic")}
    broker = make_site(kafka_client=client, **names, **secured.login(user="serve")).broker

    def denied(place):
        return pytest.raises(BrokerError, match=f"(?i){place}.*authoriz")

    with denied(site.settings.dead_topic):
        broker.partitions(site.settings.dead_topic)
    with denied(events):
        list(scan(broker, events))
    with denied(decisions), closing(broker.producer()) as producer:
        producer.send(decisions, ["key"], [b"x"])
        producer.flush()
    with denied("group"), closing(broker.member(events, site.settings.group)) as member:
        eventually(lambda: member.poll(1, 0.1), timeout=20)
    assert broker.config(decisions) == {}


def test_redis_over_tls_as_an_acl_user(make_site, tmp_path, certificates, tool):
    (certificate, key), (stranger, _) = certificates
    port, secret = free_port(), tmp_path / "password"
    secret.write_text(PASSWORD + "\n")
    options = ["--tls-port", port, "--tls-cert-file", certificate, "--tls-key-file", key]
    options += ["--tls-ca-cert-file", certificate, "--user", "default", "off"]
    for user, rights in (("ads", ["+@all", "-@dangerous"]), ("weak", ["+@all", "-setrange"])):
        options += ["--user", user, "on", f">{PASSWORD}", "~{shop}:*", *rights]
    with LocalRedis(tmp_path, options, binary=tool("redis-server", "redis-server")):
        site = make_site(
            namespace="shop",
            redis_url=f"rediss://127.0.0.1:{port}",
            redis_ca_file=certificate,
            redis_cert_file=certificate,
            redis_key_file=key,
            redis_username="ads",
            redis_password=PASSWORD,
        )
        site.load(Campaign(id="a"))
        site.send(bidding(3, {"a": 1}))
        with Bench(site) as bench:
            bench.serve(3)
        from_file = site.run("status", "--json", redis_password_file=secret, redis_password="")
        assert from_file.json["campaigns"][0]["impressions"] == 3

        for change, cause in (
            ({"redis_password": "wrong-horse"}, "refused this user"),
            ({"redis_ca_file": stranger}, "certificate verify failed"),
            ({"redis_url": f"rediss://ads:{PASSWORD}@127.0.0.1:port"}, "ADALLOC_REDIS_URL"),
            ({"redis_password_file": tmp_path / "absent"}, "cannot read"),
        ):
            done = site.run("status", **change)
            assert (done.status, cause in done.err, "horse" in done.err) == (1, True, False)

        weak = site.start("serve", redis_username="weak")
        assert weak.child.wait(60) == 1
        assert "may not run SETRANGE" in weak.output()
        site.close()
