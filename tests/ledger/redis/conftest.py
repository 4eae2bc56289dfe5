from contextlib import ExitStack, closing
from uuid import uuid4

import pytest

from adalloc.ledger.redis.connection import Store
from adalloc.local.redis import extra_binary
from adalloc.settings import load_settings


@pytest.fixture(scope="module", params=["valkey", "redis-server"])
def binary(request, tool):
    return extra_binary() if request.param == "valkey" else tool("redis-server", "redis-server")


@pytest.fixture
def open_store():
    """All that one test opens share a namespace."""
    namespace = uuid4().hex
    with ExitStack() as stack:

        def open_one(url, timeout=4, **given):
            settings = load_settings(**{"redis_url": url, "namespace": namespace} | given)
            return stack.enter_context(closing(Store(settings, timeout)))

        yield open_one
