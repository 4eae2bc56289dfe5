"""Facts in a real MinIO on loopback."""

import os
from contextlib import closing

import boto3
import pytest

from adalloc.errors import InputError, UnavailableError
from adalloc.local.processes import LOOPBACK, Process, free_port, is_listening
from adalloc.model.periods import DAY
from adalloc.reports import s3
from adalloc.reports.writer import WriterReplacedError
from adalloc.settings import load_settings
from tests.support.facts import NOON, add, charge, decision, held, sums, writing

KEY, SECRET, REGION = "adalloc", "a secret for tests", "us-east-1"
PLACE = "s3://facts/some/prefix"


@pytest.fixture
def minio(tool, tmp_path, monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    program = tool("minio", "-c conda-forge minio-server", "micromamba install")
    port = free_port()
    environment = {"MINIO_ROOT_USER": KEY, "MINIO_ROOT_PASSWORD": SECRET, "HOME": str(tmp_path)}
    environment |= {"MINIO_UPDATE": "off", "MINIO_BROWSER": "off", "PATH": os.environ["PATH"]}
    command = [program, "server", "--quiet", "--address", f"{LOOPBACK}:{port}", tmp_path / "data"]
    given = {"s3_endpoint": f"http://{LOOPBACK}:{port}", "s3_region": REGION}
    with Process(command, tmp_path / "minio.log", environment) as server:
        server.wait_until(lambda: is_listening(port))
        session = boto3.Session(KEY, SECRET, region_name=REGION)
        with closing(session.client("s3", endpoint_url=given["s3_endpoint"])) as client:
            server.wait_until(lambda: _makes_bucket(client))
        yield given | {"s3_access_key": KEY, "s3_secret_key": SECRET}
        server.kill()


def _makes_bucket(client):
    try:
        return client.create_bucket(Bucket="facts")
    except client.exceptions.ClientError:  # it is still starting
        return None


def test_facts_in_a_bucket_count_once_are_merged_and_have_one_writer(minio, monkeypatch):
    monkeypatch.setattr(s3, "KEPT_BYTES", 0)
    settings = load_settings(**minio)
    assert sums(PLACE, settings=settings) == {}
    with writing(PLACE, settings) as first:
        add(first, [decision(0), held(1, attrs={"size": "big"})])
        first.commit()
        add(first, [decision(2)])
        with writing(PLACE, settings) as second:
            add(second, [decision(0), decision(3)], [charge(0, hold=1)])
            second.merge(settled_before=NOON + 5 * DAY)
            second.commit()
            assert len(second.storage.names()) == 4  # the manifest, and a file of three tables
        with pytest.raises(WriterReplacedError):
            first.commit()
    assert sums(PLACE, "attrs.size", settings=settings) == {"big": 300_000, "None": 2000}

    with pytest.raises(UnavailableError, match="NoSuchBucket"):
        sums("s3://absent", settings=settings)
    with pytest.raises(UnavailableError, match="SignatureDoesNotMatch"):
        sums(PLACE, settings=load_settings(**(minio | {"s3_secret_key": "wrong"})))
    with pytest.raises(InputError, match="need ADALLOC_S3_ACCESS_KEY"):
        sums(PLACE, settings=load_settings(**(minio | {"s3_secret_key": None})))
