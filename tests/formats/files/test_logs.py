import bz2
import gzip
import io
import json
import lzma
import os
import subprocess
import sys
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import pytest
import zstandard

from adalloc.errors import InputError
from adalloc.formats.files.logs import Problems, read_log, read_records


def line(name, ts=1):
    return b'{"id":"%s","ts":%d,"bids":{"a":0.002}}\n' % (name.encode(), ts)


def read(*paths, **options):
    """Each event's id and time, and the problems."""
    problems = Problems()
    chunks = read_log(paths, problems=problems, **options)
    events = [pair for each in chunks for pair in zip(each.ids, each.time.tolist(), strict=True)]
    return events, problems.examples


def records(*paths):
    return [record for chunk in read_records(paths, problems=Problems()) for record in chunk]


def pipe_in(monkeypatch, data):
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BytesIO(data)))


A, B = line("a", 2), line("b", 1)
SAME = {
    "plain": A + B,
    "no final newline": A + B.strip(),
    "blank lines": b"\n" + A + b"\r\n \t\n" + B + b"\n",
    "crlf": (A + B).replace(b"\n", b"\r\n"),
    "cr": (A + B).replace(b"\n", b"\r"),
    "joined with boms": b"\xef\xbb\xbf" + A + b"\xef\xbb\xbf" + B,
    "utf-16": (A + B).decode().encode("utf-16"),
    "gzip": gzip.compress(A + B),
    "gzip members and padding": gzip.compress(A) + gzip.compress(B) + bytes(9),
    "zstd frames": zstandard.compress(A) + zstandard.compress(B),
    "bzip2 streams": bz2.compress(A) + bz2.compress(B),
    "xz streams and padding": lzma.compress(A) + bytes(4) + lzma.compress(B),
    "pzstd": b"\x50\x2a\x4d\x18\x04\0\0\0size" + zstandard.compress(A + B),
    "array": json.dumps([json.loads(A), json.loads(B)]),
    "array of lines": b"[\n" + A + b"," + B + b"]",
    "indented": "\n".join(json.dumps(json.loads(each), indent=2) for each in (A, B)),
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_events_in_the_logs_own_order(write, monkeypatch, form):
    path = write("log", SAME[form])
    pipe_in(monkeypatch, path.read_bytes())
    assert read(path) == read(Path("-")) == ([("a", 2000), ("b", 1000)], [])


def test_bad_lines_are_located_across_blocks(write):
    lines = [line(f"e{number}") for number in range(1, 30_001)]
    lines[0], lines[5], lines[29_000] = b'{"id":\n', b"\n", b'{"id":"late"}\n'
    lines[9], lines[15_000] = (b"x" * size + b"\n" for size in (1_000_000, 5_000_000))
    events, problems = read(write("log.gz", gzip.compress(b"".join(lines), 1)))
    assert [name for name, _ in events] == [
        f"e{number}" for number in range(1, 30_001) if number not in (1, 6, 10, 15_001, 29_001)
    ]
    assert problems == [
        "log.gz:1: Input data was truncated",
        "log.gz:10: the line has 1000000 bytes, which is too long for a record",
        "log.gz:15001: the line has 5000000 bytes, which is too long for a record",
        "log.gz:29001: ts is missing",
    ]


def test_all_problems_are_counted_and_heard_but_twenty_are_kept(write):
    heard = []
    problems = Problems(heard.append)
    assert list(read_log([write("log", b"{}\n" * 25)], problems=problems)) == []
    assert (problems.count, len(heard), problems.examples) == (25, 25, heard[:20])


def test_memory_stays_small_when_a_log_swells(write):
    path = write("log", zstandard.compress(bytes(4 << 20).replace(b"\0", b"x")) * 16)
    tracemalloc.start()
    try:
        _, problems = read(path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert problems == [f"log:1: the line has {64 << 20} bytes, which is too long for a record"]
    assert peak < 24 << 20


def test_logs_are_read_in_the_order_of_their_first_events(write, monkeypatch):
    pipe_in(monkeypatch, line("piped", 5))
    late, early = write("late", line("c", 9)), write("early", b"?\n" + line("a", 1) + line("b", 7))
    events, problems = read(late, write("empty", b""), Path("-"), early)
    assert [name for name, _ in events] == ["a", "b", "piped", "c"]
    assert [problem.split()[0] for problem in problems] == ["early:1:"]


def test_logs_of_two_servers_are_merged_by_time(write):
    even, odd = (b"".join(line(f"e{n}", n * 600) for n in range(at, 30_000, 2)) for at in (0, 1))
    events, _ = read(write("odd", odd), write("even", even))
    assert events == [(f"e{n}", n * 600_000) for n in range(30_000)]


def test_progress_adds_up_to_the_size_of_the_files(write):
    paths, steps = [write("a", A * 20_000), write("b", gzip.compress(B))], []
    read(*paths, progress=steps.append)
    assert len(steps) > 2
    assert sum(steps) == sum(path.stat().st_size for path in paths)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(A, mtime=0)[:-3], "log is truncated"),
        (zstandard.compress(A) + zstandard.compress(B)[:-3], "log is truncated"),
        (gzip.compress(A, mtime=0)[:-8] + bytes(8), "log is damaged"),
        (zstandard.compress(A) + b"junk", "log is damaged"),
        (A.decode().encode("utf-16")[:-1], "log is truncated or not valid utf-16"),
        (b"PAR1 and no more", "log is truncated or not readable Parquet"),
        (lzma.compress(A)[:-3], "log is truncated"),
        (bz2.compress(A) + b"junk", "log is damaged"),
        (b"PK\x03\x04", "log is packed with zip"),
        (b"ORC\n\x03", "log is ORC"),
        (b'{\n  "id": "a",\n  "ts": \n', "log is neither JSON Lines nor readable JSON"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_log_that_cannot_be_read_to_its_end_is_an_error(write, content, cause):
    with pytest.raises(InputError, match=cause):
        read(write("log", content))


@pytest.mark.parametrize("reader", [read_log, read_records])
@pytest.mark.parametrize(
    ("name", "cause"), [("none", "none: No such file"), ("*.csv", "no log is there")]
)
def test_a_wrong_name_is_an_error_before_anything_is_read(write, reader, name, cause):
    with pytest.raises(InputError, match=cause):
        next(reader([write("log", A), Path(name)], problems=Problems()))


def test_json_lines_are_passed_on_untouched(write):
    lines = [b"{", b'{ "id": 7 }', b"not json", b"\xff\xfe", A.strip()]
    assert records(write("log", b"\n \n".join(lines))) == lines


def test_an_indented_document_is_one_record(write):
    document = b'{\n  "id": "r",\n  "imp": [\n{"id": "1"}\n  ]\n}'
    assert records(write("request.json", document + b"\n")) == [document]


def test_a_piped_record_is_passed_on_before_the_pipe_closes(monkeypatch):
    reading, writing = os.pipe()
    with os.fdopen(reading, "rb") as source, os.fdopen(writing, "wb", buffering=0) as sink:
        monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=source))
        chunks = read_records([Path("-")], problems=Problems())
        for each in (A, B):
            sink.write(each)
            assert next(chunks) == [each.strip()]


def request(name, **fields):
    return json.dumps({"id": name, "imp": [{"id": "1"}], **fields}) + "\n"


def test_a_request_without_a_time_takes_the_one_before_it(write):
    log = request("a") + request("b", ts=5) + request("c", ext={"ts": 7}) + request("d") * 15_000
    events, _ = read(write("log", log), format="openrtb")
    assert events[:3] == [("a:1", 5000), ("b:1", 5000), ("c:1", 7000)]
    assert events[3:] == [("d:1", 7000)] * 15_000


def test_requests_with_no_times_take_that_of_their_file(write):
    path = write("request.json", json.dumps(json.loads(request("a")), indent=1))
    os.utime(path, (0, 1234))
    assert read(path, format="openrtb") == ([("a:1", 1_234_000)], [])


def test_floors_are_checked_against_the_currency_given(write):
    path = write("log", request("a", ts=1, imp=[{"id": "1", "bidfloor": 1, "bidfloorcur": "EUR"}]))
    assert read(path, format="openrtb", currency="EUR") == ([("a:1", 1000)], [])
    assert read(path, format="openrtb")[1] == ["log:1: bidfloor is in EUR, but budgets are in USD"]


def test_the_example_logs_are_valid_and_a_day_apart():
    for name, day in (("history", 20_515), ("events", 20_516)):  # 3 and 4 March 2026
        events, problems = read(Path(__file__).parents[3] / f"examples/{name}.jsonl")
        assert ({time // 86_400_000 for _, time in events}, problems) == ({day}, [])


def test_plain_files_import_no_library_of_another_format(write):
    script = """
import sys, pathlib
from adalloc.formats.files import campaigns, logs
campaigns.read_campaigns(pathlib.Path("c.csv"))
list(logs.read_log([pathlib.Path("log")], problems=logs.Problems()))
print({"pyarrow", "openpyxl", "zstandard"} & set(sys.modules))
"""
    write("c.csv", "id\na\n"), write("log", A)
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_logs_that_overlap_come_in_batches_of_bounded_size(write, monkeypatch):
    monkeypatch.setattr("adalloc.formats.files.merge.BATCH_RECORDS", 100)
    texts = (b"".join(line(f"{log}-{at}", 60 * at) for at in range(90)) for log in range(8))
    sizes = list(map(len, read_log([write(f"log{at}", each) for at, each in enumerate(texts)])))
    assert (sum(sizes), max(sizes)) == (720, 100)
