"""Keys, bad bodies and slow clients. None of them costs anything, or stops the next request."""

import gzip
import json
import re
import socket

import pytest

from adalloc.api import server
from adalloc.local.processes import LOOPBACK
from adalloc.model.campaign import Campaign
from adalloc.model.event import MAX_RECORD_BYTES
from tests.support.api import ADMIN_KEY, KEY
from tests.support.site import scrape

BAD_BODIES = {
    b"": "truncated",
    b"{oops": "malformed",
    b"[]": "object",
    b'{"id":"\xff"}': "UTF-8",
    b'{"id":""}': "id",
    b'{"id":{}}': "id",
    b'{"id":1e999}': "id",
    b'{"floor":1e999}': "floor",
    b'{"bids":{"a":-1}}': "bids",
    b'{"attrs":{"os":{}}}': "attrs",
    b'{"attrs":' + b"[" * 5000: "nested",
}


@pytest.fixture
def api(site, start_api):
    site.load(Campaign(id="a"))
    given = {"admin_key": ADMIN_KEY, "api_origins": "https://a.example"}
    return start_api(site, api_client_timeout=1, **given)


def test_only_the_key_opens_it(api, site):
    event = {"bids": {"a": 1}}
    for key in (None, "wrong", KEY[:-1], KEY + "x", "é", ADMIN_KEY):
        reply = api.ask(event, key=key)
        assert (reply.status, reply.headers["WWW-Authenticate"]) == (401, "Bearer")
    assert api.ask(event, key=None, Authorization=f"Basic {KEY}").status == 401
    assert api.call("POST", f"/v1/decisions?key={KEY}", event, key=None).status == 401
    assert site.spend() == {"a": (0, 0)}
    assert api.ask(event, key=None, Authorization=f"bearer  {KEY}").status == 200
    assert scrape(api)["adalloc_api_refusals_total", "401"] == 8
    assert api.call("GET", "/metrics").status == 404

    asking = {
        "Access_Control_Request_Method": "POST",
        "Access_Control_Request_Headers": "authorization,content-type,x-openrtb-version",
    }
    for origin, status in (("https://a.example", 200), ("https://b.example", 400)):
        assert api.call("OPTIONS", "/v1/decisions", Origin=origin, **asking).status == status


def test_a_bad_body_is_refused_with_its_field_and_cause(api):
    for body, word in BAD_BODIES.items():
        status, cause = api.ask(body).error
        assert status == 400 and word in cause, body

    large, zipped = b'{"pad":"%b"}' % (b"x" * MAX_RECORD_BYTES), {"Content_Encoding": "gzip"}
    assert api.ask(large).status == 413
    assert api.ask(iter([large[:1000], large[1000:]])).status == 413  # in chunks
    assert api.ask(gzip.compress(large), **zipped).status == 413
    assert api.ask(b"{}", **zipped).status == 400
    assert api.ask(gzip.compress(b"{}")[:-4], **zipped).status == 400
    assert api.ask(b"{}", Content_Encoding="br").status == 415
    assert api.ask(gzip.compress(b"{}"), **zipped).status == 200
    assert api.ask(b'{"attrs":{"n":%d,\n"f":1e999}}' % 10**30).status in (200, 400)
    assert api.decide(bids={"a": 1})["campaign"] == "a"


def test_a_slow_client_or_an_endless_header_is_cut_off(api):
    start = f"POST /v1/decisions HTTP/1.1\r\nAuthorization: Bearer {KEY}\r\n"
    sent = {
        "": b" 408 ",
        start: b" 408 ",
        f"{start}Content-Length: 9\r\n\r\n{{": b" 408 ",
        f"GET /healthz HTTP/1.1\r\n\r\n{start}": b" 408 ",
        f"{start}Cookie: {'x' * 66_000}": b" 431 ",
    }
    lines = [socket.create_connection((LOOPBACK, api.port), timeout=30) for _ in sent]
    for line, text in zip(lines, sent, strict=True):
        line.sendall(text.encode())
    assert api.decide()["reason"] == "no_candidates"
    for line, status in zip(lines, sent.values(), strict=True):
        with line:
            assert status in line.makefile("rb").read()


def posted(name, more_headers="", in_chunks=False):
    body = json.dumps({"id": name, "pad": "x" * (name % 7) * 1000})
    length = "Transfer-Encoding: chunked" if in_chunks else f"Content-Length: {len(body)}"
    body = f"{len(body):x}\r\n{body}\r\n0\r\n\r\n" if in_chunks else body
    head = f"POST /v1/decisions HTTP/1.1\r\nAuthorization: Bearer {KEY}\r\n{more_headers}{length}"
    return f"{head}\r\n\r\n{body}".encode()


def ids_answered(api, *parts):
    """On one connection, with nothing read until all is sent."""
    with socket.create_connection((LOOPBACK, api.port), timeout=30) as line:
        for part in (*parts, b"GET /healthz HTTP/1.1\r\nConnection: close\r\n\r\n"):
            line.sendall(part)
        return list(map(int, re.findall(rb'"id":"(\d+)"', line.makefile("rb").read())))


def test_an_offer_of_http_2_is_declined_and_the_body_is_read(api):
    offer = "Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n"
    head, gap, body = posted(1, offer).partition(b"\r\n\r\n")
    rest = posted(0, offer), posted(5, offer, in_chunks=True), posted(7)
    assert ids_answered(api, head + gap, body, *rest) == [1, 0, 5, 7]
    assert api.call("CONNECT", "/").status == 405


def test_pipelined_requests_are_answered_in_order_and_few_are_held_at_once(
    site, start_api, monkeypatch
):
    held, receive = [], server._Connection.data_received

    def watched(connection, data):
        receive(connection, data)
        held.append((len(connection.pipeline), len(connection._unparsed)))

    monkeypatch.setattr(server._Connection, "data_received", watched)
    site.load(Campaign(id="a"))
    checks = b"GET /healthz HTTP/1.1\r\n\r\n" * 1000
    assert ids_answered(start_api(site), checks, *map(posted, range(250))) == list(range(250))
    requests, unparsed_bytes = map(max, zip(*held, strict=True))
    assert requests < 100 and unparsed_bytes < 300_000


def test_it_does_not_start_unsafely_or_without_its_libraries(site, monkeypatch):
    monkeypatch.setattr("adalloc.monitor.health.Health.stop_on_signals", lambda _: None)
    monkeypatch.setattr(socket, "create_server", lambda *_, **__: pytest.fail("it listens"))
    for address in ("0.0.0.0:0", ":0", "[::]:0"):
        assert "set ADALLOC_API_KEY" in site.run("api", api_address=address).err
    assert "must differ" in site.run("api", api_key=KEY, admin_key=KEY).err
    monkeypatch.setattr("importlib.util.find_spec", lambda name: name != "uvicorn")
    assert "pip install 'adalloc[api]'" in site.run("api").err
