import pytest

from tests.support.api import ApiThread


@pytest.fixture
def start_api(make_site):
    """It asks for `make_site`, so that it is stopped before the sites are."""
    started = []

    def start(site, **given):
        started.append(ApiThread(site, **given))
        return started[-1]

    yield start
    for each in started:
        each.health.stopping.set()
    for each in started:
        each.stop()


@pytest.fixture
def site(make_site):
    return make_site(allocator="greedy")
