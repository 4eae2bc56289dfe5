"""The short cut for bid requests must give exactly what parsing each of them gives."""

import copy
import json
import random

import pytest

from adalloc.engine.candidates import Candidates
from adalloc.formats.codecs import make_codec
from adalloc.formats.codecs.openrtb import templates
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog

GRANTED, REFUSED = "C" + "A" * 24 + "IAAAAA", "C" + "A" * 30
PAGE = {
    "id": "r1",
    "imp": [
        {
            "id": "a-1",
            "tagid": "/12/top",
            "banner": {"format": [{"w": 300, "h": 250}], "pos": 1, "ext": {"k": [1, {}, []]}},
            "bidfloor": 0.25,
            "secure": 1,
        }
    ],
    "site": {
        "id": "12",
        "domain": "news.example",
        "page": 'https://news.example/"é"\n',
        "cat": ["IAB1", "IAB2"],
        "keywords": "boots, rain",
        "publisher": {"id": "p"},
        "content": {"cat": ["IAB2", " IAB3"], "kwarray": ["rain"]},
    },
    "device": {"ua": "Mozilla", "devicetype": 4, "os": "iOS", "ifa": "f", "geo": {"city": "Köln"}},
    "user": {"id": "u", "geo": {"country": "DE"}, "ext": {"consent": GRANTED, "n": -1.5e-3}},
    "regs": {"ext": {"gdpr": 1, "gpp": "x"}},
    "bcat": ["IAB25"],
    "ext": {"ts": "2026-03-04T08:15:00.120Z"},
}
POD = {
    "imp": [
        {"id": "1", "bidfloor": 2, "video": {"maxduration": 30, "mincpmpersec": 0.1, "podid": "p"}},
        {"id": "2", "video": {"podid": "p"}, "bidfloorcur": "USD", "bidfloor": 1},
        {"id": 3, "native": {"request": "{}"}, "pmp": {"deals": [{"id": "5%", "bidfloor": 3}]}},
    ],
    "id": "r2",
    "ts": 1772612100120,
    "app": {"bundle": "com.example"},
    "device": {"language": "de", "langb": "de-AT", "lmt": 0},
    "user": {"id": "0", "buyeruid": "b", "consent": REFUSED},
    "regs": {"gdpr": 0},
}
ODD_VALUES = [
    *(None, True, 0, 1, 7, -1, 0.0004, 1e30, 1772612100, [], {}, [1], [""], ["a", "a "], [{}]),
    *("", " ", ",", "0", "1", "2", "3", "-1", "1_2", "a:b", "%s", "EUR", "x" * 300, "é", '"', "😀"),
    *(
        "\x010\x01",
        "https://a.example/b",
        "Googlebot/2.1",
        "${USER}",
        "1772612100",
        GRANTED,
        REFUSED,
    ),
]
CANDIDATES = Candidates(
    Catalog(
        [
            Campaign(id=name, cpm_micros=2_000_000, targeting={"include": {name: (value,)}})
            for name, value in {
                "category": "IAB3",
                "position": "1",
                "site": "7",
                "deal": "5%",
            }.items()
        ]
    )
)


def meaning(codec, records):
    arrivals, invalid = codec.decode(records, lambda index: 1_772_612_000_000 + index)
    events, (batch, _) = arrivals.events, CANDIDATES.batch(arrivals)
    read = arrivals.ids, arrivals.record.tolist(), events.each("user"), events.terms, list(events)
    return *read, [each.tolist() for each in batch], invalid


def short_cuts_among(records):
    """Returns how many records take the short cut, having checked that it changes nothing."""
    quick, slow = make_codec("openrtb"), make_codec("openrtb")
    slow.expects_few = True
    quick.decode(records)  # an outline gets a template only when it recurs
    assert meaning(quick, records) == meaning(slow, records)
    read = quick._read_ordinary(records, lambda _: 0)
    return len(set(read.record.tolist())) if read else 0


def places_in(value):
    for key in range(len(value)) if isinstance(value, list) else value:
        yield (key,)
        if isinstance(value[key], list | dict):
            yield from ((key, *rest) for rest in places_in(value[key]))


def changed(request, place, value):
    inner = request = copy.deepcopy(request)
    for key in place[:-1]:
        inner = inner[key]
    inner[place[-1]] = value
    return request


def written(request, **options):
    return json.dumps(request, **{"ensure_ascii": False} | options).encode()


def test_pages_and_pods_take_the_short_cut_however_they_are_spaced():
    records = [written(each, indent=indent) for each in (PAGE, POD) for indent in (None, 1)]
    assert short_cuts_among(records) == 4


@pytest.mark.parametrize("request_", [PAGE, POD], ids=["page", "pod"])
def test_any_value_in_any_field_means_the_same(request_):
    records = [written(changed(request_, at, v)) for at in places_in(request_) for v in ODD_VALUES]
    assert len(records) / 3 < short_cuts_among(records) < len(records)


def test_damaged_text_means_the_same():
    chance, records = random.Random(0), []
    for _ in range(4000):
        text = written(chance.choice([PAGE, POD]), ensure_ascii=chance.random() < 0.2)
        at, piece = chance.randrange(len(text)), bytes([chance.choice(b'{}[],:"\\ 0.-eu\1\2\0')])
        records.append(text[:at] + piece * chance.randrange(2) + text[at + chance.randrange(3) :])
    records = [each for each in records if each.decode(errors="ignore").encode() == each]
    records.append(written(PAGE)[:-1] + b',"x":' + b"[" * 300 + b"]" * 300 + b"}")
    assert 500 < short_cuts_among(records) < 3000


def test_what_is_kept_is_bounded(monkeypatch):
    monkeypatch.setattr(templates, "_MOST_CHARACTERS", 20_000)
    codec = make_codec("openrtb")
    for number in range(100):
        assert len(codec.decode([written(PAGE | {"badv": [f"{number}.example"]})] * 2)[0]) == 2
    assert 1 < len(codec._templates._known) < 50
