import io
import json

import pytest

from adalloc.errors import InputError
from adalloc.formats.files.campaigns import write_campaigns
from adalloc.ledger.redis.records import campaign_fields, with_fields
from adalloc.model.campaign import Campaign
from adalloc.model.document import Document


def as_json(**fields):
    return json.dumps([{"id": "a", **fields}]), "c.json"


def test_a_spreadsheet_gives_labels_a_domain_a_creative_and_a_landing_url(load):
    (campaign,) = load(
        "id,Exclusion,Advertiser domain,Categories,Creative,Creative ID,Landing URL\n"
        'a,cars; travel,HTTPS://Shoes.example/x,IAB2|483,"{""w"": 1.5}",007,shoes.example/sale\n'
    )
    assert campaign == Campaign(
        id="a",
        exclusion=("cars", "travel"),
        advertiser_domain="shoes.example",
        categories=("IAB2", "483"),
        creative={"w": 1.5},
        creative_id="007",
        landing_url="https://shoes.example/sale",
    )


@pytest.mark.parametrize(
    "creative", [" <b>é</b>\n", '{"a": 1}', "none", {"a": [1, 0.1, None, True], "id": {}}, []]
)
def test_a_creative_comes_back_from_a_file_and_from_storage_as_it_was(load, creative):
    (read,) = load(*as_json(creative=creative))
    (campaign,) = with_fields(Document(), campaign_fields(read.id, read)).campaigns
    assert json.dumps(campaign.creative) == json.dumps(creative)


@pytest.mark.parametrize(
    ("field", "value", "cause"),
    [
        ("landing_url", "javascript:alert(1)", "not an http or https URL"),
        ("landing_url", "//shoes.example", "not an http or https URL"),
        ("landing_url", "https:///sale", "not an http or https URL"),
        ("landing_url", "https://shoes.example:x/", "not an http or https URL"),
        ("landing_url", "https://shoes.example/\r\nSet-Cookie:a", "a control code"),
        ("landing_url", "https://shoes.example\\@other.example", "a backslash"),
        ("advertiser_domain", "a.example; b.example", "not one domain"),
        ("exclusion", {"cars": 1}, "neither a list of labels"),
        ("creative", {"a": float("nan")}, "JSON cannot hold"),
        pytest.param("creative", "x" * 300_000, "the limit is 262,144", id="long"),
    ],
)
def test_a_bad_value_is_refused_with_its_field(refusal, field, value, cause):
    message = refusal(*as_json(**{field: value}))
    assert f"field {field}" in message
    assert cause in message


def test_columns_that_only_resemble_these_are_still_ignored(load):
    text = "id,Creatives,Landing URLs\na,3,two\n"
    assert load(text) == [Campaign(id="a")]


def test_toml_says_that_it_cannot_hold_a_null():
    with pytest.raises(InputError, match="export as JSON or CSV"):
        write_campaigns([Campaign(id="a", creative=[None])], io.StringIO(), "toml")
