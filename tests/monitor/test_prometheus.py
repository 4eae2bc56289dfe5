"""The rules and the dashboard, against promtool and a real Prometheus."""

import json
import re
import subprocess
from http.client import HTTPConnection
from itertools import count
from pathlib import Path
from urllib.parse import urlencode

import pytest
import yaml

from adalloc.local.processes import LOOPBACK, Process, free_port, is_listening
from adalloc.monitor.metrics import BY_CAMPAIGN, METRICS
from tests.support.api import ApiProcess
from tests.support.events import HOUR, bidding
from tests.support.notices import notify
from tests.support.site import eventually, scrape

ROOT = Path(__file__).parents[2]
FOLDER = ROOT / "deploy/prometheus"
GROUPS = yaml.safe_load((FOLDER / "alerts.yml").read_text())["groups"]
RULES = [rule for group in GROUPS for rule in group["rules"]]
PANELS = json.loads((ROOT / "deploy/grafana/dashboards/adalloc.json").read_text())["panels"]
QUERIES = [target["expr"] for panel in PANELS for target in panel.get("targets", [])]
VARIABLES = {"$job": "adalloc", "$campaign": ".+", "$__rate_interval": "1m"}

# Between them these have every kind of limit, and `starved` is never bid for.
CAMPAIGNS = """\
id,name,daily_budget,total_budget,daily_impressions,total_impressions,start,end,billing,advertiser,advertiser_prepaid
shoes,Shoes,0.5,100,,,,,,acme,true
travel,,,,200,10000,2026-03-03,2026-03-05,
starved,,5,,,,,,
over,,,,,100,2026-03-01,2026-03-02,
seen,,,,,,,,impression
clicked,,,,,,,,click
"""


@pytest.fixture
def promtool(tool):
    def run(*arguments, stdin=None):
        command = [tool("promtool", "prometheus"), *arguments]
        done = subprocess.run(command, input=stdin, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr

    return run


def test_the_configurations_are_valid(promtool):
    promtool("check", "config", FOLDER / "prometheus.yml", FOLDER / "kubernetes.yml")


@pytest.mark.parametrize("cases", sorted(FOLDER.glob("*.test.yml")), ids=lambda path: path.name)
def test_the_rules_pass_their_unit_tests(promtool, cases):
    promtool("test", "rules", cases)


def test_every_alert_is_tested_both_ways_and_has_its_runbook_entry():
    files = [yaml.safe_load(path.read_text()) for path in FOLDER.glob("*.test.yml")]
    checks = [each for file in files for test in file["tests"] for each in test["alert_rule_test"]]
    names = [rule["alert"] for rule in RULES]
    tested = {(each["alertname"], bool(each["exp_alerts"])) for each in checks}
    assert tested == {(name, fires) for name in names for fires in (True, False)}
    assert (
        re.findall(r"^## (.*)", (ROOT / "docs/operating/runbook.md").read_text(), re.MULTILINE)
        == names
    )
    for rule in RULES:
        assert (
            rule["annotations"]["runbook_url"]
            == f"docs/operating/runbook.md#{rule['alert'].lower()}"
        )


def test_rules_panels_and_guides_name_only_metrics_that_exist():
    pages = "reference/metrics", "operating/runbook"
    guides = [(ROOT / f"docs/{name}.md").read_text() for name in pages]
    text = " ".join([*QUERIES, *(rule["expr"] for rule in RULES), *guides])
    used = {name.removesuffix("_bucket") for name in re.findall(r"adalloc_\w+", text)}
    assert used == {each.name for each in METRICS}
    assert f"at most {len(BY_CAMPAIGN) + 3} series" in " ".join(guides[0].split())


class Prometheus(Process):
    def __init__(self, binary, folder, services):
        targets = [{"targets": [f"{LOOPBACK}:{each.port}" for each in services]}]
        configuration = {
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [str(FOLDER / "alerts.yml")],
            "scrape_configs": [{"job_name": "adalloc", "static_configs": targets}],
        }
        (folder / "prometheus.yml").write_text(yaml.safe_dump(configuration))
        self.port = free_port()
        command = [binary, "--config.file=prometheus.yml", "--storage.tsdb.path=data"]
        command += [f"--web.listen-address={LOOPBACK}:{self.port}"]
        super().__init__(command, folder / "prometheus.log")

    def ask(self, query):
        for name, value in VARIABLES.items():
            query = query.replace(name, value)
        connection = HTTPConnection(LOOPBACK, self.port, timeout=30)
        connection.request("GET", f"/api/v1/query?{urlencode({'query': query})}")
        with connection.getresponse() as reply:
            if reply.status == 503:  # still starting
                return []
            answer = json.load(reply)
        connection.close()
        assert answer["status"] == "success", (query, answer)
        return [float(each["value"][1]) for each in answer["data"]["result"]]

    def has_data(self, query):
        return any(value == value for value in self.ask(query))  # NaN draws nothing


def test_a_running_deployment_fills_every_panel_and_metric(site, tool, promtool, tmp_path):
    bids = {"shoes": 0.002, "travel": 0.001}
    history = bidding(1440, bids, second=-24 * HOUR, every=60)
    (tmp_path / "history.jsonl").write_text("\n".join(map(json.dumps, history)))
    (tmp_path / "campaigns.csv").write_text(CAMPAIGNS)
    site.make_topics(partitions=2)
    assert site.run("campaigns", "load", tmp_path / "campaigns.csv").status == 0
    assert site.run("advertisers", "credit", "acme", "100", "--reference", "r1").status == 0
    trainer = site.start("train", "--history", tmp_path / "history.jsonl")
    services = [trainer, site.start("serve"), site.start("serve")]

    services.append(site.start("record", facts=tmp_path / "facts"))
    api = ApiProcess(site)

    with Prometheus(
        tool("prometheus", "prometheus"), tmp_path, [*services, api.process]
    ) as prometheus:
        prometheus.wait_until(lambda: is_listening(prometheus.port))
        for service in services:
            service.await_ready()
        eventually(lambda: [scrape(each)["adalloc_partitions"] for each in services[1:3]] == [1, 1])
        site.send(2 * bidding(720, bids, every=60))  # the repeats are a finding
        later, over_http = count(720), [query for query in QUERIES if "adalloc_api_" in query]
        waiting = [query for query in QUERIES if query not in over_http]

        def all_have_data():
            site.send(bidding(1, bids, first=next(later), second=12 * HOUR))  # rates need a rise
            notify(site, ("impression", "forged"))
            waiting[:] = [query for query in waiting if not prometheus.has_data(query)]
            print("still without data:", waiting)
            return not waiting

        eventually(all_have_data)

        sent = next(later)
        eventually(lambda: prometheus.ask("sum(adalloc_events_total)") == [sent])
        spent = sum(money for money, _ in site.spend().values())
        assert spent > 0
        for query in ("sum(adalloc_revenue_micros_total)", "sum(adalloc_campaign_spend_micros)"):
            eventually(lambda query=query: prometheus.ask(query) == [spent])
        assert prometheus.ask("count(adalloc_value_micros)") == [1]
        left = [100_000_000 - site.spend()["shoes"][0]]
        eventually(lambda: prometheus.ask("adalloc_advertiser_balance_micros") == left)
        starved = 'ALERTS{alertname="AdallocUnderPacing", campaign="starved"}'
        eventually(lambda: prometheus.ask(starved))
        texts = [service.get("/metrics")[1] for service in services]
        # Last, since it moves the stream to the present.
        eventually(lambda: api.decide() and all(map(prometheus.has_data, over_http)))

    exported = set()
    for text in (*texts, api.get("/metrics")[1]):
        promtool("check", "metrics", stdin=text)
        exported |= set(re.findall(r"^(adalloc_\w+?)(?:_bucket|_sum|_count)?[ {]", text, re.M))
    assert exported == {each.name for each in METRICS}
