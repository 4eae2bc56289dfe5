import random

import pytest

from adalloc.formats.codecs.limits import are_all_safe
from adalloc.model.event import MAX_NESTING, MAX_RECORD_BYTES


def nested(depth, opener=b"[", closer=b"]"):
    return opener * depth + b"0" + closer * depth


SAFE = [
    b"",
    b'{"id":"a"}',
    '{"id":"é"}'.encode(),
    nested(MAX_NESTING),
    b"[" + b"{}," * 2 * MAX_NESTING + b"0]",
    b'"' + b"[" * 2 * MAX_NESTING + b'"',
]
UNSAFE = {
    "a tombstone": [None],
    "too long": [b" " * (MAX_RECORD_BYTES + 1)],
    "not UTF-8": [b'"\xff"'],
    "a character split between two records": [b"\xc3", b"\xa9"],
    "deep arrays": [nested(MAX_NESTING + 1)],
    "deep objects": [nested(MAX_NESTING + 1, b'{"a":', b"}")],
    "nothing but openers": [b"[" * (MAX_NESTING + 1)],
}


@pytest.mark.parametrize("unsafe", UNSAFE.values(), ids=UNSAFE)
def test_an_unsafe_record_is_found_wherever_it_is_in_a_batch(unsafe):
    records = random.Random(1).choices(SAFE, k=260)
    assert are_all_safe(records)
    for at in (0, 1, 127, 128, 129, 260):
        assert not are_all_safe(records[:at] + unsafe + records[at:])
