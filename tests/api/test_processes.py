"""One command for several processes on one address."""

import os
import re
import signal

from adalloc.api import processes
from adalloc.local.processes import LOOPBACK, Process, is_listening
from adalloc.model.campaign import Campaign
from adalloc.settings import load_settings
from tests.support.api import KEY, Client
from tests.support.site import eventually


def test_each_process_has_the_next_port_for_its_metrics(monkeypatch):
    monkeypatch.setattr(processes, "_cores", lambda: 3)

    def addresses(**given):
        return [e.http_address for e in processes.settings_by_process(load_settings(**given))]

    assert addresses(api_processes="auto", http_address="[::1]:70") == [
        "[::1]:70",
        "[::1]:71",
        "[::1]:72",
    ]
    assert addresses(api_processes="2", http_address=None) == [None, None]


def several(site, api):
    given = api.given | {"api_processes": 2, "http_address": f"{LOOPBACK}:0"}
    return Process([*site.program, "api"], site.folder / "api.log", site.environment(**given))


def test_they_share_an_address_and_a_budget_and_one_that_dies_is_replaced(site):
    site.load(Campaign(id="a", total_budget_micros=5_000_000))
    with several(site, api := Client()) as parent:

        def started():
            return list(map(int, re.findall(r"started process (\d+)", parent.output())))

        parent.wait_until(lambda: parent.output().count("serving as") == 2, 180)
        decisions = []
        while len(decisions) < 10 or len({each["source"] for each in decisions}) < 2:
            assert len(decisions) < 1000
            if (reply := api.ask({"bids": {"a": 1}})).status == 200:
                decisions += reply.json["decisions"]
        assert sum(each["campaign"] == "a" for each in decisions) == 5

        os.kill(started()[0], signal.SIGKILL)
        eventually(lambda: len(started()) == 3)
        assert api.decide(bids={"a": 1})["reason"] == "limit_reached"
        assert parent.stop(grace=60) == 0
        assert not is_listening(api.port)


def test_one_that_cannot_start_ends_the_command(site):
    (api := Client()).given |= {"admin_key": KEY}
    with several(site, api) as parent:
        assert parent.child.wait(120) == 1
        assert "must differ" in parent.output()
