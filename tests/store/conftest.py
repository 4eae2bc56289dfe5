from contextlib import ExitStack, closing
from uuid import uuid4

import pytest

from adalloc.settings import load_settings
from adalloc.store.connection import Store


@pytest.fixture
def open_store():
    """All that one test opens share a namespace."""
    namespace = uuid4().hex
    with ExitStack() as stack:

        def open_one(url, timeout=4, **given):
            settings = load_settings(**{"redis_url": url, "namespace": namespace} | given)
            return stack.enter_context(closing(Store(settings, timeout)))

        yield open_one
