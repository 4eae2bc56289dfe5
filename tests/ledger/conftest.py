from contextlib import closing

import pytest

from adalloc.model.campaign import Campaign
from tests.support.ledgers import InMemory, InRedis


@pytest.fixture(params=["memory", "redis"])
def make_deployment(request):
    if request.param == "memory":
        return InMemory
    url = request.getfixturevalue("redis_url")
    return lambda: InRedis(url)


@pytest.fixture
def deployment(make_deployment):
    with closing(make_deployment()) as made:
        made.load(Campaign(id="a"))
        yield made
