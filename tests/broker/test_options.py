"""The user's own options for the clients."""

from contextlib import closing

import pytest

from adalloc.broker import open_broker
from adalloc.broker.options import client_options
from adalloc.errors import InputError
from adalloc.settings import load_settings
from tests.support.site import eventually
from tests.support.topics import admin_of, filled


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("a.b=1, c_d = x=y", {"a.b": "1", "c_d": "x=y"}),
        ("# ours\r\na=one,two\n\nb=\n", {"a": "one,two", "b": ""}),
    ],
)
def test_options_are_parted_by_commas_or_lines(text, options):
    assert client_options(load_settings(kafka_options=text)) == options


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a=1\nhunter22", "entry 2 is not written as name=value"),
        ("acks=hunter22", "acks cannot be changed"),
        ("topic.request.required.acks=1", "cannot be changed"),
        ("isolation_level=read_uncommitted", "cannot be changed"),
        ("group.protocol=consumer", "cannot be changed"),
        ("group.id=ours", "set ADALLOC_KAFKA_GROUP"),
        ("no.such.thing=hunter22", "no.such.thing"),
        ("compression.type=best", "compression"),
    ],
)
def test_a_wrong_option_is_named_and_its_value_is_not(make_site, client, text, cause):
    settings = load_settings(
        **dict(make_site().settings) | {"kafka_client": client, "kafka_options": text}
    )
    with pytest.raises(InputError, match=f"ADALLOC_KAFKA_OPTIONS: .*{cause}") as caught:
        open_broker(settings).producer()
    assert "hunter22" not in str(caught.value)


def test_a_member_takes_options_and_joins_by_the_classic_protocol(apache, make_site, client):
    broker = make_site(kafka_client=client, kafka_options="client.id=mine,linger.ms=1").broker
    group = broker.settings.group
    with (
        closing(broker.member(filled(broker, []), broker.settings.group)) as member,
        admin_of(broker.settings) as admin,
    ):
        eventually(lambda: member.poll(1, 0.1) or member.assignment.stable)
        (listed,) = (each for each in admin.list_groups() if each["group_id"] == group)
        (joined,) = admin.describe_groups([group])[group]["members"]
    assert (listed["group_type"].lower(), joined["client_id"]) == ("classic", "mine")


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({}, "needs either"),
        ({"kafka_oauth_token_url": "http://127.0.0.1/token"}, "SASL_USERNAME"),
        ({"kafka_oauth_token_url": "login"}, "ADALLOC_KAFKA_OAUTH_TOKEN_URL"),
    ],
)
def test_oauth_says_what_it_lacks(given, cause):
    oauth = {"kafka_security_protocol": "SASL_SSL", "kafka_sasl_mechanism": "OAUTHBEARER"}
    with pytest.raises(InputError, match=cause):
        open_broker(load_settings(**oauth, **given))
