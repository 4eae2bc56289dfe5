"""TLS, SASL and ACL users, with secrets from files that never reach a log."""

import ssl
import subprocess

import pytest

from adalloc.local.processes import free_port
from adalloc.local.redis import LocalRedis
from adalloc.local.tansu import Tansu
from adalloc.model.campaign import Campaign
from tests.support.bench import Bench
from tests.support.events import bidding
from tests.support.kafka_line import KafkaLine

PASSWORD = "correct-horse"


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


@pytest.mark.parametrize("client", ["confluent", "kafka-python"])
def test_kafka_over_mutual_tls_with_sasl(make_site, tmp_path, certificates, client):
    (certificate, key), (stranger, _) = certificates
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=certificate)
    tls.load_cert_chain(certificate, key)
    tls.verify_mode = ssl.CERT_REQUIRED
    with (
        KafkaLine(tls, ("ads", PASSWORD)) as line,
        Tansu(tmp_path, advertised_port=line.port) as server,
    ):
        line.target = server.port
        site = make_site(
            kafka_bootstrap=server.bootstrap,
            kafka_client=client,
            kafka_security_protocol="SASL_SSL",
            kafka_ca_file=certificate,
            kafka_cert_file=certificate,
            kafka_key_file=key,
            kafka_sasl_username="ads",
            kafka_sasl_password=PASSWORD,
        )
        refused = [
            site.start("serve", kafka_sasl_password="wrong-horse", log_level="debug"),
            site.start("serve", kafka_ca_file=stranger),
        ]
        site.load(Campaign(id="a"))
        site.send(bidding(3, {"a": 1}))
        with Bench(site) as bench:
            bench.serve(3)
        assert len(site.decisions(3)) == 3
        for worker in refused:
            assert worker.child.wait(60) == 1
            assert "cannot use Kafka" in worker.output()
            assert "horse" not in worker.output()
        site.close()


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
