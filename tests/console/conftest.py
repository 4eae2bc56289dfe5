from functools import partial

import pytest

from adalloc.model.campaign import Campaign
from tests.support.console import ConsoleThread
from tests.support.facts import add, decision, writing
from tests.support.site import service_threads


@pytest.fixture
def start_console(site):
    yield from service_threads(partial(ConsoleThread, site))


@pytest.fixture
def console(site, start_console):
    site.load(
        Campaign(id="own", advertiser="acme", cpm_micros=2_000_000, creative="<b>Boots</b>"),
        Campaign(id="rival-ad", advertiser="rival", cpm_micros=9_870_000, creative="<b>Rival</b>"),
    )
    return start_console()


@pytest.fixture
def with_facts(site, start_console, console, tmp_path):
    """A second console, on two days of facts."""
    june_11 = {"ts": decision(0)["ts"] + 86_400_000, "day": "2026-06-11"}
    with writing(tmp_path / "facts") as writer:
        own = decision(0, "own", 2_000_000, advertiser="acme")
        later = decision(1, "own", 3_000_000, advertiser="acme", **june_11)
        add(writer, [own, later, decision(2, "rival-ad", 9_870_000, advertiser="rival")])
        writer.commit()
    return start_console(facts=str(tmp_path / "facts"))
