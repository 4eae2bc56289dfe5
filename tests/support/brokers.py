"""The broker that tests share. Under pytest-xdist the controller starts one for all its workers.

ADALLOC_TEST_BROKER is auto, apache or tansu. Its default is apache in CI, and elsewhere auto.
"""

import os
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from adalloc.errors import AdallocError
from adalloc.local.kafka import SESSION_TIMEOUT_MS, choose_kafka, start_kafka

_SHARED, _NOTES = pytest.StashKey(), pytest.StashKey()


def shared_broker(config):
    """Its kind, and the settings that name it."""
    if hasattr(config, "workerinput"):
        return config.workerinput["broker"]
    if _SHARED not in config.stash:
        try:
            config.stash[_SHARED] = _start(config)
        except AdallocError as error:
            pytest.exit(str(error), returncode=1)
    return config.stash[_SHARED]


def broker_notes(config):
    """Which broker was used, and why."""
    return config.stash.setdefault(_NOTES, [])


def _start(config):
    wanted = os.environ.get("ADALLOC_TEST_BROKER") or ("apache" if os.environ.get("CI") else "auto")
    if wanted not in ("auto", "apache", "tansu"):
        raise AdallocError(f"ADALLOC_TEST_BROKER is {wanted}: write auto, apache or tansu")
    kind = choose_kafka(wanted, broker_notes(config).append)
    if bootstrap := os.environ.get("ADALLOC_TEST_KAFKA_BOOTSTRAP"):
        # 6000 is the least that Kafka allows by default.
        return kind, {"kafka_bootstrap": bootstrap, "kafka_session_timeout_ms": 6000}
    stack = ExitStack()
    config.add_cleanup(stack.close)
    folder = stack.enter_context(TemporaryDirectory(prefix="adalloc-tests-"))
    server = stack.enter_context(start_kafka(kind, Path(folder)))
    broker_notes(config).append(f"The broker was {server.name}.")
    settings = {"kafka_bootstrap": server.bootstrap, "kafka_session_timeout_ms": SESSION_TIMEOUT_MS}
    return kind, settings
