import logging
import time
from http.client import HTTPConnection

import pytest

from adalloc.errors import AdallocError, UnavailableError
from adalloc.local.processes import LOOPBACK, free_port, is_listening
from adalloc.monitor.health import Health
from adalloc.monitor.http import Reply, health_routes, listening
from adalloc.monitor.metrics import Meters


def failing(error):
    def route():
        raise error

    return route


@pytest.fixture
def health():
    return Health()


@pytest.fixture
def ask(health):
    def request(path, method="GET"):
        connection = HTTPConnection(LOOPBACK, port, timeout=30)
        connection.request(method, path)
        with connection.getresponse() as reply:
            return reply.status, reply.read().decode()

    port = free_port()
    routes = {"/away": failing(UnavailableError("no Redis")), "/bug": failing(KeyError("private"))}
    with listening(f"{LOOPBACK}:{port}", 0, routes | health_routes(health, Meters("worker"))):
        yield request


def test_readiness_gives_the_reason_while_liveness_and_metrics_go_on(health, ask):
    assert ask("/readyz") == (503, "starting\n")
    health.report(None)
    assert ask("/readyz") == (200, "ok\n")
    assert "\nadalloc_ready 1.0\n" in ask("/metrics")[1]
    health.report("Kafka is away", part="kafka")
    health.report(None)
    assert ask("/readyz") == (503, "Kafka is away\n")
    assert ask("/healthz") == (200, "ok\n")
    assert "\nadalloc_ready 0.0\n" in ask("/metrics")[1]
    health.stopping.set()
    assert ask("/readyz") == (503, "stopping\n")


def test_only_a_turn_of_the_main_loop_shows_life(health, monkeypatch):
    routes, later = health_routes(health, Meters("worker")), time.monotonic() + 601
    monkeypatch.setattr("adalloc.monitor.health.time.monotonic", lambda: later)
    health.report(None, part="kafka")
    assert routes["/healthz"]().status == 503
    health.report("waiting for Redis")
    assert routes["/healthz"]().status == 200


def test_an_outage_is_logged_once(health, caplog):
    caplog.set_level(logging.INFO, "adalloc")
    for trouble in ("away", "away", "away", None, None):
        health.report(trouble)
    assert caplog.messages == ["not ready: away", "ready"]


def test_it_only_reads_and_a_failed_route_still_answers(ask, caplog):
    assert ask("/healthz?x=1", "HEAD") == (200, "")
    assert ask("/healthz", "POST")[0] == 501
    assert ask("/nothing")[0] == 404
    assert ask("/away") == (503, "no Redis\n")
    assert ask("/bug") == (500, "internal error: see the log\n")
    assert "KeyError: 'private'" in caplog.text


def test_a_taken_port_is_an_error_only_if_it_was_asked_for(caplog):
    caplog.set_level(logging.INFO, "adalloc")
    port, routes = free_port(), {"/": lambda: Reply(b"")}
    with listening(None, port, routes), listening(None, port, routes):
        first, second = (int(line.rpartition(f"{LOOPBACK}:")[2]) for line in caplog.messages)
        assert first == port != second
        assert is_listening(second)
        with pytest.raises(AdallocError, match=f"cannot listen on {LOOPBACK}:{port}"):
            listening(f"{LOOPBACK}:{port}", 0, routes).__enter__()
    assert not is_listening(port)
