import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from adalloc.engine.billing.holds import Hold
from adalloc.engine.billing.tokens import Signer

HOLD = Hold("api-0", 7, 1772582400000, "é/1 ?", "shoes", 739679, "acme", 739679, True, 500, 10)
OLD = Signer([b"old"], "shop")


def test_a_token_is_safe_in_a_url_and_gives_back_its_hold():
    assert re.fullmatch(r"[\w-]+", OLD.sign(HOLD), re.ASCII)
    assert OLD.verify(OLD.sign(HOLD)) == HOLD


def test_a_token_of_format_1_still_verifies():
    token = "AbetEOeoeLU-k6xWiKXAdyCbpWFwaS0wB88AAAGctiTwAKbDqS"
    token += "8xID-lc2hvZXPOAAtJX6RhY21lzgALSV_DzQH0Cg"
    assert OLD.verify(token) == HOLD


def test_a_key_is_rotated_by_putting_another_before_it():
    both = Signer([b"new", b"old"], "shop")
    assert both.verify(OLD.sign(HOLD)) == Signer([b"new"], "shop").verify(both.sign(HOLD))


@pytest.mark.parametrize("other", [Signer([b"new"], "shop"), Signer([b"old"], "another")])
def test_another_key_or_deployment_refuses_it(other):
    with pytest.raises(ValueError, match="signature is wrong"):
        other.verify(OLD.sign(HOLD))


@given(st.integers(0, 80), st.text(max_size=3), st.booleans())
def test_no_damage_changes_what_a_token_says(at, text, cut):
    token = OLD.sign(HOLD)
    try:
        hold = OLD.verify(token[:at] + text + token[at + 1 :] * (not cut))
    except ValueError as error:
        assert "token" in str(error)
    else:
        assert hold == HOLD


def test_many_tokens_verify_at_once_only_if_each_would_alone():
    holds = [replace(HOLD, number=at, decision="e" * at) for at in range(1, 6)]
    tokens = OLD.sign_all(holds)
    assert OLD.verify_all(tokens) == list(map(OLD.verify, tokens)) == holds
    first, second = tokens[:2]
    foreign = Signer([b"new"], "shop").sign(HOLD)
    for odd in ("", "é", first[:-4], first[:8], foreign, f"{first}\n{second}", "B" + first[1:]):
        assert OLD.verify_all([first, odd, second]) is None
