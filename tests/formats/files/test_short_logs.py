import gzip

from adalloc.formats.files import logs
from adalloc.formats.files.logs import read_log

LINES = b"".join(b'{"id":"e%d","ts":%d,"bids":{"a":0.5}}\n' % (at, 10**9 + at) for at in range(9))


def test_only_a_log_known_to_be_short_does_without_the_compiled_parser(tmp_path, monkeypatch):
    monkeypatch.setattr(logs, "_SHORT_LOG_BYTES", len(LINES) + 1)
    files = {"short.jsonl": LINES, "long.jsonl": LINES + b"\n", "a.jsonl.gz": gzip.compress(LINES)}
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    short, *others = (list(read_log(tmp_path / name)) for name in files)
    assert all(each.events.columns is None for each in short)
    for log in others:
        assert all(each.events.columns is not None for each in log)
        assert [e for each in log for e in each.events] == [
            e for each in short for e in each.events
        ]
