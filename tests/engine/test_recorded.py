"""Decisions carry the same attributes whether the compiled short cut or Python adds them."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from adalloc.engine.recorded import LONGEST_VALUE, RecordedAttributes
from adalloc.errors import InputError
from adalloc.formats.codecs import make_codec
from adalloc.settings import load_settings

RECORDED = RecordedAttributes(["size", "keyword"])
TEXTS = ["", "a", "é", 'say "a"', "}\n", "x" * (LONGEST_VALUE + 1), "é" * LONGEST_VALUE]
SCALARS = st.sampled_from([*TEXTS, "b", "c", 7, 7.0, -0.0, 0.5, 1e-5, True, None])
ATTRS = st.dictionaries(
    st.sampled_from(["size", "keyword", "other"]), SCALARS | st.lists(SCALARS, max_size=3)
)


def carried(*attrs):
    records = [b'{"id":"e","ts":0,"attrs":%b}' % each for each in attrs]
    events = make_codec().decode(records)[0].events
    lines = RECORDED.added_to(b'{"v":1}\n' * len(events), events).splitlines()
    return [json.loads(line.decode()).get("attrs", {}) for line in lines], events


def test_a_list_is_joined_a_long_value_cut_and_other_attributes_left_out():
    plain = b'{"size":["1x1",7],"age":3,"keyword":"%b"}' % (b"k" * LONGEST_VALUE)
    found, events = carried(plain, b'{"keyword":"%b"}' % (b"k" * 999), b'{"age":3}')
    assert events.columns is not None
    keyword = {"keyword": "k" * LONGEST_VALUE}
    assert found == [{"size": "1x1,7"} | keyword, keyword, {}]


@given(st.lists(ATTRS, min_size=1, max_size=4))
def test_both_ways_agree(attrs):
    found, events = carried(*(json.dumps(each, ensure_ascii=False).encode() for each in attrs))
    assert found == [RECORDED.of(each.attrs or {}) for each in events]


@pytest.mark.parametrize(
    "attrs",
    [b'{"size":"a","size":"b"}', b'{"size":"a","size":null}', b'{"size":"\xff"}', b'{"size":"\t"}'],
)
def test_an_odd_record_never_spoils_a_decision(attrs):
    found, events = carried(attrs, b'{"size":"c"}')
    assert found == [RECORDED.of(each.attrs or {}) for each in events]


@pytest.mark.parametrize(("names", "cause"), [("size,User", "names a person"), ("a b", "is not 1")])
def test_an_attribute_that_cannot_be_recorded_is_refused(names, cause):
    with pytest.raises(InputError, match=f"ADALLOC_FACTS_ATTRIBUTES: .*{cause}"):
        load_settings(facts_attributes=names)
