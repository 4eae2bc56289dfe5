"""Compare the compiled parser with the JSON library, by what each makes of the same records."""

from adalloc.engine.candidates import Candidates
from adalloc.formats.codecs import make_codec
from adalloc.formats.codecs.plain import read_plain
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog

# The last two have the same CRC-32.
NAMES = ["a", "ab", "Größe 42", "007", "x" * 200, "plumless", "buckeroo"]
VALUES = ["", "DE", "7", "-7", "0", "0.5", "52.25", "1e-05", "true", "false", "null", "plumless"]
_TARGETED = [
    Campaign(id=f"{name}={value}", cpm_micros=1000, targeting={"include": {name: (value,)}})
    for name in ("k", "é")
    for value in VALUES
    if value
]
CANDIDATES = Candidates(Catalog([*(Campaign(id=name) for name in NAMES[:-1]), *_TARGETED]))
SAMPLES = [
    b'{"id":"e1","ts":"2024-02-29T08:15:00.120Z","bids":{"a":0.0021,"ab":1e-05,"007":12}}',
    b' {"bids": {"ab": 1.5E+1, "b": 0} , "user": "u", "ts": 1772612100.25, "id": "\xc3\xa9"}\r\n',
    b'{"id":"e3","ts":"2026-12-31T23:59:59-05:30","bids":{ },"floor":0.00125}',
    b'{"id":"e4","attrs":{"k":["DE", -7,52.25,null ],"\xc3\xa9":true,"j":[],"n":0.5},"user":"u"}',
]
RECORD_TIME = 1_772_612_100_007


def decode(records):
    return make_codec().decode(records, lambda index: RECORD_TIME + index)


def meaning(arrivals):
    batch, unknown = CANDIDATES.batch(arrivals)
    read = arrivals.ids, arrivals.record.tolist(), arrivals.events.each("user")
    return *read, list(arrivals.events), [each.tolist() for each in batch], unknown


def plain_among(*records):
    """How many take the short cut, having checked that the result is the same without it."""
    arrivals, invalid = decode(records)
    slow, slow_invalid = decode([*records, None])  # with a tombstone, none is plain
    assert slow.events.columns is None
    assert (meaning(arrivals), invalid) == (meaning(slow), slow_invalid[:-1])
    return len(read_plain(records, lambda _: RECORD_TIME) or ())
