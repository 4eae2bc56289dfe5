"""Real servers for the tests: started here, or named by ADALLOC_TEST_* variables."""

import os
import shutil

import pytest
import redis
from hypothesis import HealthCheck, settings

from adalloc.local.redis import LocalRedis
from tests.support.brokers import broker_notes, shared_broker
from tests.support.site import Site
from tests.support.topics import CLIENTS

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(optionalhook=True)
def pytest_configure_node(node):
    node.workerinput["broker"] = shared_broker(node.config)


def pytest_terminal_summary(terminalreporter, config):
    for note in broker_notes(config):
        terminalreporter.write_line(note)


@pytest.fixture(scope="session")
def kafka(pytestconfig):
    """Settings for a broker that tests share, and must not stop."""
    return shared_broker(pytestconfig)[1]


@pytest.fixture(scope="session")
def broker_kind(pytestconfig):
    """For `start_kafka`, in a test that needs a broker of its own."""
    return shared_broker(pytestconfig)[0]


@pytest.fixture(scope="session")
def apache(broker_kind):
    """For a test of what Tansu cannot do."""
    if broker_kind != "apache":
        pytest.skip("it needs Apache Kafka, and so Java 17 and Maven")


@pytest.fixture(scope="session")
def redis_url(tmp_path_factory):
    """A server that tests share, and must not stop or flush."""
    if given := os.environ.get("ADALLOC_TEST_REDIS_URL"):
        yield given
        return
    with LocalRedis(tmp_path_factory.mktemp("redis")) as server:
        yield server.url


@pytest.fixture
def make_site(tmp_path_factory, kafka, redis_url):
    """Settings given to it replace the shared servers' and the defaults."""
    sites = []

    def make(**given):
        shared = kafka | {"redis_url": redis_url}
        sites.append(Site(tmp_path_factory.mktemp("site"), **(shared | given)))
        return sites[-1]

    yield make
    for site in sites:
        site.close()
        for log in sorted(site.folder.glob("*.log")):
            print(f"{log.name}:\n{log.read_text(errors='replace')[-4000:]}")  # shown on failure
        if site.settings.redis_url.get_secret_value() == redis_url:
            _forget(site.settings.namespace, redis_url)


@pytest.fixture(params=CLIENTS)
def client(request):
    return request.param


@pytest.fixture
def broker(make_site, client):
    return make_site(kafka_client=client).broker


@pytest.fixture
def site(make_site):
    return make_site()


def _forget(namespace, redis_url):
    with redis.Redis.from_url(redis_url) as client:
        for key in client.scan_iter(f"{{{namespace}}}:*", count=1000):
            client.delete(key)


@pytest.fixture(scope="session")
def tool():
    """Find a program that is not a Python package. Without it a test fails in CI, and elsewhere
    is skipped with a reason that the summary shows."""

    def find(name, package, installer="apt-get install"):
        if path := shutil.which(name):
            return path
        missing = f"{name} is not installed: {installer} {package}"
        return pytest.fail(missing) if os.environ.get("CI") else pytest.skip(missing)

    return find
