"""Avro container files as logs."""

import json
import zlib
from io import BytesIO

import fastavro
import pytest
import snappy
import zstandard

from adalloc.errors import InputError
from adalloc.formats.codecs.schemas.avro_file import MAX_BLOCK_BYTES
from adalloc.formats.files.logs import Problems, read_log
from tests.support.commands import adalloc
from tests.support.events import bidding
from tests.support.registry import shipped

SCHEMA = json.loads(shipped("event.avsc"))
SYNC = b"0123456789abcdef"


def container(events, codec="null", schema=SCHEMA):
    written = BytesIO()
    fastavro.writer(written, schema, events, codec, sync_interval=500, sync_marker=SYNC)
    return written.getvalue()


def one_block(codec, packed, count=1):
    """fastavro would need more libraries to write snappy and zstandard."""
    written = BytesIO(b"Obj\1")
    written.seek(4)
    header = {"avro.schema": json.dumps(SCHEMA).encode(), "avro.codec": codec.encode()}
    fastavro.schemaless_writer(written, {"type": "map", "values": "bytes"}, header)
    written.write(SYNC)
    fastavro.schemaless_writer(written, "long", count)
    fastavro.schemaless_writer(written, "bytes", packed)
    return written.getvalue() + SYNC


PACK = {
    "snappy": lambda data: snappy.compress(data) + zlib.crc32(data).to_bytes(4),
    "zstandard": zstandard.compress,
    "deflate": lambda data: zlib.compress(data, 1, wbits=-15),
}


def ids_in(tmp_path, data, problems=None):
    (tmp_path / "log.avro").write_bytes(data)
    return [
        name for each in read_log(tmp_path / "log.avro", problems=problems) for name in each.ids
    ]


def dated(count):
    return [each | {"ts": each["ts"] * 1000} for each in bidding(count, {"a": 0.002})]


@pytest.mark.parametrize("codec", ["null", "deflate", "bzip2", "xz"])
def test_every_block_is_read_and_a_bad_record_is_reported_by_its_number(tmp_path, codec):
    events, problems = dated(60), Problems()
    events[40]["floor"] = -1.0
    assert ids_in(tmp_path, container(events, codec), problems) == [
        f"e{at}" for at in range(60) if at != 40
    ]
    [problem] = problems.examples
    assert "41" in problem and "floor" in problem


@pytest.mark.parametrize("codec", PACK)
def test_a_block_is_unpacked_only_within_the_limit(tmp_path, codec):
    value = BytesIO()
    fastavro.schemaless_writer(value, SCHEMA, dated(1)[0])
    assert ids_in(tmp_path, one_block(codec, PACK[codec](value.getvalue()))) == ["e0"]
    with pytest.raises(InputError, match="more than 16,777,216 bytes"):
        ids_in(tmp_path, one_block(codec, PACK[codec](bytes(MAX_BLOCK_BYTES + 1))))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (container(dated(60))[:-20], r"past record \d\d: it is cut short"),
        (container(dated(60))[:-1] + b"?", "a block is damaged"),
        (container([])[:30], "past record 0: it is cut short"),
        (one_block("null", b"\0", count=2**60), "claims"),
        (one_block("lzo", b""), "packed with 'lzo'"),
    ],
    ids=["cut", "sync", "header", "count", "codec"],
)
def test_a_damaged_file_is_refused(tmp_path, data, cause):
    with pytest.raises(InputError, match=f"log.avro cannot be read as Avro.*{cause}"):
        ids_in(tmp_path, data)


def test_a_folder_of_a_users_own_records_is_replayed_with_the_topics_rules(tmp_path):
    fields = {"name": "string", "at": "long", "micros": {"type": "map", "values": "long"}}
    listed = [{"name": name, "type": kind} for name, kind in fields.items()]
    schema = {"type": "record", "name": "View", "fields": listed}
    (tmp_path / "log").mkdir()
    for part in range(2):
        views = [
            {"name": f"{part}-{n}", "at": 1772612100 + n, "micros": {"a": 2500}} for n in (1, 2)
        ]
        (tmp_path / "log" / f"{part}.avro").write_bytes(container(views, "deflate", schema))
    (tmp_path / "campaigns.csv").write_text("id,daily_budget\na,1\n")
    files = "--campaigns", tmp_path / "campaigns.csv", "--events", tmp_path / "log"
    rules = "id=name,ts=at,bids=micros/1000000,user=who"
    done = adalloc("replay", *files, "--allocator", "greedy", "--json", "--schema-fields", rules)
    assert done.json["runs"][0]["revenue_micros"] == 10_000
    assert "0.avro: none of 2 records has a value for user=who" in done.err
