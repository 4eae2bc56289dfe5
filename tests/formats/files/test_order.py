import json
import random
import tracemalloc

import pytest

from adalloc.formats.codecs import events, make_codec
from adalloc.formats.files import spool
from adalloc.formats.files.logs import Problems, read_log, read_records
from adalloc.settings import load_settings

HOUR, DAY = 3600, 86_400


def log(seconds, prefix="", padding=""):
    line = '{"id":"%s%d","ts":%d,"bids":{}%s}\n'
    return "".join(line % (prefix, at, each, padding) for at, each in enumerate(seconds))


def seconds(paths, **settings):
    chunks = read_log(paths, settings=load_settings(**settings))
    return [time // 1000 for chunk in chunks for time in chunk.time.tolist()]


def fed(paths):
    chunks = read_records(paths, problems=Problems())
    return [json.loads(record).get("ts") for chunk in chunks for record in chunk]


STEADY = list(range(DAY, 2 * DAY, 100))
SORTED = {
    "newest first": STEADY[::-1],
    "newest first, briefly": [9, 9, 8, 7],
    "newest first, of two": [3 * DAY, DAY],
    "shuffled": random.Random(1).sample(STEADY, len(STEADY)),
    "shuffled within an hour": random.Random(1).sample(range(HOUR), 500),
    "grouped by another column": STEADY[::2] + STEADY[1::2],
    "six from the far future": STEADY[:9] + [9999 * DAY] * 6 + STEADY[9:],
}
AS_WRITTEN = {
    "jitter": [each + random.Random(each).randrange(600) for each in STEADY],
    "stragglers": [*STEADY[:500], 0, 0, *STEADY[500:]],
    "one wrong date": [*STEADY[:2], 999 * DAY, *STEADY[2:4]],
}


@pytest.mark.parametrize("name", SORTED)
def test_a_log_far_out_of_order_is_sorted(write, name):
    path = write("log", log(SORTED[name]))
    assert seconds(path) == fed([path]) == sorted(SORTED[name])
    assert seconds(path, order="written") == SORTED[name]


@pytest.mark.parametrize("name", AS_WRITTEN)
def test_a_record_of_a_stream_keeps_its_order(write, name):
    path = write("log", log(AS_WRITTEN[name]))
    assert seconds(path) == fed([path]) == AS_WRITTEN[name]
    assert seconds(path, order="time") == sorted(AS_WRITTEN[name])


def test_sorting_what_is_fed_keeps_the_records_that_have_no_time(write):
    assert fed([write("log", log([3 * DAY]) + '{"id":"x"}\n' + log([DAY]))]) == [DAY, 3 * DAY, None]


@pytest.mark.parametrize("seed", range(5))
def test_the_sort_is_stable_through_several_merges(write, monkeypatch, seed):
    for name, value in {"_RUN_BYTES": 1, "_PAGE_BYTES": 500, "_RUNS_AT_ONCE": 3}.items():
        monkeypatch.setattr(spool, name, value)
    rng = random.Random(seed)
    parts = [rng.choices(range(20), k=rng.randint(1, 40)) for _ in range(12)]
    paths = [write(f"p{n}", log(each, f"{n}-")) for n, each in enumerate(parts)]
    written = [(time, f"{n}-{at}") for n, each in enumerate(parts) for at, time in enumerate(each)]
    chunks = read_log(paths, settings=load_settings(order="time"))
    assert [name for chunk in chunks for name in chunk.ids] == [
        name for _, name in sorted(written, key=lambda each: each[0])
    ]


def test_sorting_holds_little_of_a_log(write, monkeypatch):
    monkeypatch.setattr(spool, "_RUN_BYTES", 2 << 20)
    seconds(write("small", log([2, 1, 0], padding=',"x":1')))  # loads what is compiled
    make_codec().decode([b"{}"])  # and the parser, which a small log does without
    path = write("log", log(range(4000, 0, -1), padding=f',"x":"{"x" * 10_000}"'))
    tracemalloc.start()
    try:
        assert seconds(path) == list(range(1, 4001))
        assert tracemalloc.get_traced_memory()[1] < path.stat().st_size / 2
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", SORTED | AS_WRITTEN)
def test_a_long_log_is_judged_by_its_times_alone_and_then_parsed_once(write, monkeypatch, name):
    monkeypatch.setattr("adalloc.formats.files.logs._SHORT_LOG_BYTES", 0)
    monkeypatch.setattr("adalloc.formats.files.streams.BLOCK_BYTES", 1000)
    parsed, read_plain = [], events.read_plain
    monkeypatch.setattr(events, "read_plain", lambda r, at: parsed.extend(r) or read_plain(r, at))
    stated = [10**9 + each for each in (SORTED | AS_WRITTEN)[name]]
    path = write("log", log(stated))
    assert seconds(path) == (sorted(stated) if name in SORTED else stated)
    assert name in SORTED or len(parsed) == len(stated)


def test_a_long_logs_bad_lines_and_bytes_are_reported_once(write, monkeypatch):
    monkeypatch.setattr("adalloc.formats.files.logs._SHORT_LOG_BYTES", 0)
    good = log(range(10**9, 10**9 + 1000))
    for bad, count in (('{"ts":1000001000}\n', 1), ("{\n", 1), ("{\n", 50)):
        path, problems, done = write("log", good + bad * count), Problems(), []
        assert sum(map(len, read_log(path, problems=problems, progress=done.append))) == 1000
        assert (problems.count, sum(done)) == (count, path.stat().st_size)
        assert problems.examples[0].startswith("log:1001: ")


@pytest.mark.parametrize(
    ("start", "end"), [("", "\r"), ("", "\r\n"), ("\ufeff", "\n"), ("", "\n\n")]
)
def test_a_long_log_is_sorted_however_its_lines_end(write, monkeypatch, start, end):
    monkeypatch.setattr("adalloc.formats.files.logs._SHORT_LOG_BYTES", 0)
    stated = list(range(10**9, 10**9 + 9))
    assert seconds(write("log", start + log(stated[::-1]).replace("\n", end))) == stated
