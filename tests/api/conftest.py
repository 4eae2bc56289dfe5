import pytest

from tests.support.api import ApiThread
from tests.support.site import service_threads


@pytest.fixture
def start_api(make_site):
    """It asks for `make_site`, so that it is stopped before the sites are."""
    yield from service_threads(ApiThread)


@pytest.fixture
def site(make_site):
    return make_site(allocator="greedy")
