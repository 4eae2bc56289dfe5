"""Products, floors for clicks, outside demand and consent, in records that have a schema."""

import json

import pytest

from adalloc.model.event import Event
from tests.formats.codecs.schemas.test_fields import avro_type
from tests.support.registry import SERIALIZERS, decode

FIELDS = {"quality": {"milk": 0.5}, "floor_cpc": 0.05, "passback": 0.002, "consent": False}
SENT = {"id": "e", "user": "u7", "products": ["milk", "tea"], **FIELDS}


def read(codec, record):
    arrivals, invalid = decode(codec, record)
    assert not invalid
    (event,) = arrivals.events
    return event


@pytest.mark.parametrize("kind", SERIALIZERS)
def test_a_shipped_schema_carries_them_and_drops_a_user_without_consent(registry, writer, kind):
    expected = Event("e", attrs={"page": "home"}, products=("milk", "tea"), **FIELDS)
    assert read(registry.codec(), writer(kind)(SENT | {"attrs": expected.attrs})) == expected
    assert read(registry.codec(), writer(kind)({"id": "e", "user": "u7"})).user == "u7"


@pytest.mark.parametrize("kind", ["avro", "protobuf"])
@pytest.mark.parametrize("bids", [{}, {"bids": {}}])
def test_they_are_not_taken_for_attributes_where_none_is_set(registry, writer, kind, bids):
    event = read(registry.codec(), writer(kind)(SENT | bids))
    assert (event.user, event.products, event.bids) == (None, ("milk", "tea"), bids.get("bids"))
    assert not event.attrs


def test_a_users_own_fields_stay_attributes_unless_a_rule_maps_them(registry):
    view = {"id": "e", "user": "u7", "page": "home", "products": ["milk"], "least": 50, "ok": 0}
    record = registry.writer("avro", json.dumps(avro_type(view, "View")))(view)
    plain = read(registry.codec(), record)
    assert (plain.user, plain.products, plain.attrs["products"]) == ("u7", None, ("milk",))
    rules = "products=products, floor_cpc=least/1000, consent=ok"
    assert read(registry.codec(schema_fields=rules), record) == Event(
        "e", attrs={"page": "home"}, products=("milk",), floor_cpc=0.05, consent=False
    )
