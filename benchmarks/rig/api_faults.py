"""The fault benchmark's second part: two API processes, on the wall clock, under retrying callers.

It has a namespace and topics of its own on the testbed's servers, and no worker.
"""

import signal
import time
from collections import Counter
from contextlib import closing
from functools import partial
from itertools import cycle, islice

from rig import injections, saboteur
from rig.audit import read_topic
from rig.callers import Callers, audit_api
from rig.editor import ADMIN_KEY, PREPAID, Editor, OverHttp, audit_edits

from adalloc.engine.billing.expected import open_holds
from adalloc.ledger.redis.api import LEASE_MS, backlog_sizes
from adalloc.ledger.redis.campaigns import edit_campaigns, read_catalog
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.history import has_unsent
from adalloc.ledger.redis.holds import read_records
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.local.deployment import Deployment
from adalloc.local.processes import LOOPBACK, free_port
from adalloc.model.campaign import Campaign
from adalloc.model.counters import MONEY
from adalloc.model.ledger import BILLING, TOTAL
from adalloc.model.periods import FOREVER

PUBLISHED_WITHIN = 30  # seconds


class ApiBed:
    def __init__(self, stack, bed, flags):
        self.bed, self.slowest = bed, 0.0
        (folder := bed.site.folder / "api").mkdir()
        topics = {f"{name}_topic": f"api-{name}" for name in ("decisions", "charges", "notices")}
        shared = "kafka_bootstrap", "redis_url", "redis_min_replicas", "hold_seconds"
        given = {name: bed.site.environment()[f"ADALLOC_{name.upper()}"] for name in shared}
        given["admin_key"] = ADMIN_KEY
        self.site = Deployment(folder, namespace="api", allocator="greedy", **topics, **given)
        self.site.program = (*saboteur.PROGRAM, *flags)
        stack.callback(self.site.close)
        self.store = stack.enter_context(closing(Store(self.site.settings)))

    def start(self, campaigns):
        edit_campaigns(self.store, lambda _: campaigns)
        self.ports = [free_port(), free_port()]
        self.apis = []
        for port in self.ports:  # in turn, so that one makes the topics
            self.apis.append(self.site.start("api", api_address=f"{LOOPBACK}:{port}"))
            self.await_ready()

    def await_ready(self):
        self.bed.wait("the APIs to be ready", lambda: all(each.is_ready() for each in self.apis))

    def sabotaged(self, *orders):
        def obedient():
            return next((each for each in self.apis if saboteur.receipt(each).exists()), None)

        saboteur.order(self.site.folder, *orders)
        self.bed.wait("an API to signal itself", obedient)
        saboteur.receipt(api := obedient()).unlink()
        return api

    def await_adoption(self, api):
        """Until the other process has published the backlog that this one left."""
        began, name = time.monotonic(), api.output().rpartition("serving as ")[2].split()[0]
        self.bed.wait("a backlog to be adopted", lambda: name not in backlog_sizes(self.store))
        self.slowest = max(self.slowest, time.monotonic() - began)

    def ledger(self):
        catalog, ledger = (
            read_catalog(self.store),
            read_snapshot(self.store, [TOTAL, BILLING]).ledger,
        )
        billed, billing = (ledger.table(name, catalog.ledger_rows) for name in (TOTAL, BILLING))
        figures = zip(billed[:, MONEY], open_holds(billing)[:, MONEY], strict=True)
        by_row = list(figures)
        return {name: by_row[row] for name, row in zip(catalog.ids, catalog.row, strict=False)}


def kill(subject, point, site):
    api = site.sabotaged(subject, point, signal.SIGKILL)
    assert api.child.wait() == -signal.SIGKILL
    site.await_adoption(api)
    api.start()


def freeze(site):
    """For longer than its lease, with a batch whose callers have since been answered elsewhere."""
    api = site.sabotaged("events", "before_commit", signal.SIGSTOP)
    time.sleep(LEASE_MS / 1000 + 2)
    site.await_adoption(api)
    api.child.send_signal(signal.SIGCONT)


def terminate(site):
    api = site.bed.random.choice(site.apis)
    api.stop(grace=60)
    assert api.child.returncode == 0, api.output()
    api.start()


def kill_without_kafka(site):
    for line in site.bed.kafka_lines:
        line.cut()
    time.sleep(5)
    (api := site.bed.random.choice(site.apis)).kill()
    for line in site.bed.kafka_lines:
        line.mend()
    site.await_adoption(api)
    api.start()


def kill_primary(site):
    for _ in injections.kill_primary(site.bed):
        pass


KINDS = {
    **{f"API: SIGKILL {at} of events": partial(kill, "events", at) for at in saboteur.POINTS},
    "API: SIGKILL after_commit of notices": partial(kill, "notices", "after_commit"),
    "API: SIGSTOP before_commit of events": freeze,
    "API: SIGTERM": terminate,
    "API: SIGKILL while Kafka is cut off": kill_without_kafka,
    "API: Redis primary killed": kill_primary,
}


def run_api_faults(stack, bed, faults, seed, flags):
    """What was injected, what was seen, and the faults found."""
    budgets = {f"c{n}": 10**12 if n < 4 else 4000 * n * faults for n in range(20)}
    billing = cycle(("decision", "impression"))
    campaigns = [
        Campaign(id=name, total_budget_micros=budget, billing=next(billing))
        for name, budget in budgets.items()
    ]
    prepaid = {"advertiser": PREPAID, "advertiser_prepaid": True}
    campaigns[:2] = [each.model_copy(update=prepaid) for each in campaigns[:2]]
    site, injected = ApiBed(stack, bed, flags), Counter()
    site.start(campaigns)
    callers = stack.enter_context(closing(Callers(site.ports, list(budgets), seed)))
    editor = stack.enter_context(closing(Editor(OverHttp(site.ports), "c3", seed)))
    for name in islice(cycle(bed.random.sample(list(KINDS), len(KINDS))), faults):
        goal = len(callers.answers) + 100
        bed.wait("requests to be answered", lambda goal=goal: len(callers.answers) >= goal)
        KINDS[name](site)
        site.await_ready()
        injected[name] += 1
        print(f"{len(callers.answers):>18,} requests  {name}", flush=True)
    bed.wait("the last requests to be answered", callers.finish)
    bed.wait("the last edit to be answered", editor.finish)
    bed.wait("the changes to be published", lambda: not has_unsent(site.store))
    bed.wait("the backlogs to be published", lambda: not backlog_sizes(site.store))
    bed.wait("the last holds to expire", lambda: not read_records(site.store, FOREVER, 1))

    settings = site.site.settings
    names = settings.api_events_topic, settings.decisions_topic, settings.charges_topic
    topics = [read_topic(bed.kafka.bootstrap, name) for name in names]
    seen, found = audit_api(callers, topics, budgets, site.ledger())
    seen["API: most seconds until a dead process's backlog was published"] = round(site.slowest)
    found["API: backlogs published late"] = int(site.slowest > PUBLISHED_WITHIN)
    billed = sum(int(site.ledger()[each.id][0]) for each in campaigns[:2])
    for counts, more in zip(
        (seen, found), audit_edits(editor, settings, site.store, billed), strict=True
    ):
        counts |= {f"API: {name}": count for name, count in more.items()}
    return injected, seen, found
