import json
import logging
import warnings
from unittest import mock

import pytest

from adalloc.monitor.logs import set_up_logs
from adalloc.settings import load_settings

log = logging.getLogger("adalloc.test")


@pytest.fixture
def lines(capsys):
    """What some logging writes under these settings."""

    def run(action, **given):
        with mock.patch.object(logging.root, "handlers", []):
            logging.captureWarnings(False)
            set_up_logs(load_settings(**given))
            action()
            logging.captureWarnings(False)
        return capsys.readouterr().err.splitlines()

    yield run
    for name in ("adalloc", "kafka"):
        logging.getLogger(name).setLevel(logging.NOTSET)


def test_users_text_cannot_forge_a_line_or_a_colour(lines):
    [line] = lines(lambda: log.info("campaign %s", "a\nerror \x1b[31m"))
    assert line.split(" ", 1)[1] == "info    campaign a\\nerror \\x1b[31m"


def test_tracebacks_and_warnings_are_json_lines_too(lines):
    def trouble():
        log.error("failed", exc_info=ValueError("why"))
        warnings.showwarning("careful", UserWarning, "somewhere.py", 1)

    failure, warning = map(json.loads, lines(trouble, log_format="json"))
    assert list(failure) == ["time", "level", "logger", "message"]
    assert failure["message"] == "failed\nValueError: why"
    assert "careful" in warning["message"]


@pytest.mark.parametrize(
    "given",
    [
        {"redis_password": "top/secret"},
        {"kafka_sasl_password": "top/secret", "redis_password": "top/"},
        {"user_hash_key": "top/secret"},
        {"redis_url": "redis://user:top%2Fsecret@localhost"},
        {"redis_url": "redis://localhost?password=top%2Fsecret"},
    ],
)
def test_secrets_are_hidden(lines, given):
    [line] = lines(lambda: log.warning("refused %s", "top/secret"), **given)
    assert line.endswith(" refused ***")


@pytest.mark.parametrize(("level", "count"), [("error", 0), ("info", 1), ("debug", 3)])
def test_the_kafka_client_is_heard_only_when_debugging(lines, level, count):
    def chatter():
        log.info("ready")
        log.debug("detail")
        logging.getLogger("kafka.conn").error("retrying")

    assert len(lines(chatter, log_level=level)) == count
