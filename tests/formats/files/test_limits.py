"""Small or endless input that would fill memory is refused first."""

import io
import sys
import tracemalloc
from types import SimpleNamespace

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from adalloc.errors import InputError
from adalloc.formats.files.logs import read_log


def repeating(size, rows, wrap=lambda column: column):
    column = pa.DictionaryArray.from_arrays(pa.array([0] * rows), ["x" * size])
    file = io.BytesIO()
    table = pa.table({"ts": range(rows), "note": wrap(column)})
    pq.write_table(table, file, compression="zstd", store_schema=False, write_statistics=False)
    return file.getvalue()


WRAPS = {
    "text": lambda column: column,
    "struct": lambda column: pa.StructArray.from_arrays([column], ["inner"]),
    "list": lambda column: pa.ListArray.from_arrays(range(len(column) + 1), column),
}


@pytest.mark.parametrize("wrap", WRAPS)
def test_parquet_that_repeats_a_huge_value_is_refused(write, wrap):
    with pytest.raises(InputError, match=r"log: column 'note.*' unpacks to far more"):
        next(read_log(write("log", repeating(1 << 20, 3000, WRAPS[wrap]))))


def test_parquet_that_repeats_a_large_value_is_read_a_little_at_a_time(write):
    path = write("log", repeating(100_000, 2000))
    list(read_log(write("small", repeating(1, 1))))  # loads what is compiled
    tracemalloc.start()
    try:
        assert sum(map(len, read_log(path))) == 2000
        assert tracemalloc.get_traced_memory()[1] < 100 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("start", [b"", b'{"id":"', b"id,ts\n", b"["])
def test_an_endless_line_is_refused(monkeypatch, start):
    blocks = iter([start or b"x"])
    endless = SimpleNamespace(read=lambda size: next(blocks, b"x" * size))
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=endless))
    with pytest.raises(InputError, match=r"has not ended after 64 MiB|larger than 32 MiB"):
        next(read_log("-"))


TOO_MANY = {
    "csv": lambda: "id,cpm\n" + "a,1\n" * 1_600_000,
    "json": lambda: "[" + '{"id":"a"},' * 1_600_000 + "{}]",
    "toml": lambda: '[[campaigns]]\nid = "a"\n' * 1_600_000,
}


@pytest.mark.parametrize("format", TOO_MANY)
def test_too_many_campaigns_are_refused(refusal, format):
    assert "has more than 200,000 campaigns" in refusal(TOO_MANY[format](), f"c.{format}")


@pytest.mark.parametrize(
    ("filler", "count", "cause"),
    [
        (",", 63 << 20, "c.csv has more than 8,000,000 cells"),
        ("\n", 9 << 20, "c.csv has more than 8,000,000 cells"),
        (",", 20_000, "c.csv, row 2 has more than 16,384 columns"),
    ],
)
def test_too_many_cells_are_refused(refusal, filler, count, cause):
    assert refusal("id,cpm\na" + filler * count).startswith(cause)
