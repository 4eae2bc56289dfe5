"""Records that other producers wrote: every codec, and Java's choice of partition."""

import subprocess

import pytest

from adalloc.broker.scan import scan
from adalloc.local.jars import java_command
from tests.support.topics import CLIENTS, filled

CODECS = ["none", "gzip", "snappy", "lz4", "zstd"]
KEYS = [f"{stem}{at}" for stem in ("user-", "é", "") for at in range(40)]
VALUES = [f"{key} {'compressible ' * 20}".encode() for key in KEYS]


def placed(broker, topic):
    return {value: each.partition for each in scan(broker, topic) for value in each.values}


@pytest.mark.parametrize("codec", CODECS)
def test_both_clients_read_javas_producer_and_partition_as_it_does(apache, make_site, codec):
    broker = make_site().broker
    topic = filled(broker, [], partitions=5)
    command = java_command("org.apache.kafka.tools.ConsoleProducer", "--topic", topic)
    command += ["--bootstrap-server", broker.settings.kafka_bootstrap]
    command += ["--compression-codec", codec, "--reader-property", "parse.key=true"]
    lines = b"".join(b"%s\t%s\n" % (k.encode(), v) for k, v in zip(KEYS, VALUES, strict=True))
    subprocess.run(command, input=lines, check=True, timeout=120)

    for client in CLIENTS:
        ours = make_site(kafka_client=client).broker
        by_java = placed(ours, topic)
        assert by_java == placed(ours, filled(ours, VALUES, partitions=5, keys=KEYS))
        assert (len(by_java), set(by_java.values())) == (len(KEYS), set(range(5)))


@pytest.mark.parametrize("codec", CODECS[1:])
def test_each_client_reads_what_the_other_compressed(apache, make_site, client, codec):
    """The topic takes no batch as large as these records are when they are not compressed."""
    writer = make_site(kafka_client=client, kafka_options=f"compression.type={codec}").broker
    values = [b"compressible " * 1000] * 3
    topic = filled(writer, values, config={"max.message.bytes": "10000"})
    (other,) = set(CLIENTS) - {client}
    found = scan(make_site(kafka_client=other).broker, topic)
    assert [value for each in found for value in each.values] == values
