"""Three brokers, Redis under Sentinel, and every service of adalloc. Each server has a proxy."""

import json
import random
import re
import signal
import subprocess
import sys
import time
from contextlib import closing, suppress

from rig import saboteur
from rig.proxy import Proxy

from adalloc.errors import UnavailableError
from adalloc.ledger.redis.campaigns import read_catalog
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.holds import read_records
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.local.deployment import Deployment
from adalloc.local.kafka import choose_kafka
from adalloc.model.accounts import campaign_account
from adalloc.model.counters import Billing, Results
from adalloc.model.ledger import BILLING, RESULTS
from adalloc.model.notice import notices_source
from adalloc.model.periods import FOREVER
from adalloc.monitor.logs import set_up_logs
from tests.support.kafka_cluster import KafkaCluster, is_in_sync
from tests.support.redis_groups import LocalSentinel

WORKERS, PARTITIONS, BROKERS = 3, 6, 3
SESSION, DOWN_AFTER = 6, 3  # seconds of silence until a worker, or Redis's primary, is replaced


class StuckError(Exception):
    """A wait ran out, or a service ended by itself."""


class Testbed:
    def __init__(self, stack, folder, options):
        self.random, self._patience = random.Random(options.seed), options.patience
        self.kafka_lines = [stack.enter_context(Proxy()) for _ in range(BROKERS)]
        choose_kafka("apache", print)
        ports = [line.port for line in self.kafka_lines]
        self.kafka = stack.enter_context(KafkaCluster(folder, BROKERS, advertised_ports=ports))
        for line, node in zip(self.kafka_lines, self.kafka.nodes, strict=True):
            line.target = node.port

        def behind_proxy(port):
            self.redis_lines.append(stack.enter_context(Proxy(port)))
            return self.redis_lines[-1].port

        self.redis_lines, durable = [], ["appendonly yes", "appendfsync always"]
        self.redis = stack.enter_context(
            LocalSentinel(folder, durable, patience=DOWN_AFTER, advertise=behind_proxy)
        )
        self.site = Deployment(
            folder,
            kafka_bootstrap=self.kafka.bootstrap,
            kafka_session_timeout_ms=SESSION * 1000,
            redis_url=self.redis.url,
            redis_min_replicas=0 if options.without_replica_wait else 1,
            facts=str(folder / "facts"),
            facts_interval=1,
            repeat_click_seconds=0,  # or which click is billed would depend on their order
            hold_seconds=1,  # the last holds expire by the wall clock, at its next whole minute
        )
        stack.callback(self.site.close)
        flags = [saboteur.WITHOUT_OFFSET_CHECK] * options.without_offset_check
        flags += [saboteur.WITHOUT_HOLD_CHECK] * options.without_hold_check
        flags += [saboteur.WITHOUT_FACTS_LOOKUP] * options.without_facts_lookup
        self.site.program = (*saboteur.PROGRAM, *flags)
        set_up_logs(self.site.settings)
        self._store = stack.enter_context(closing(Store(self.site.settings)))
        self.workers, self.recorder, self._services = [], None, []
        self.refused_starts, self._output_at_start = 0, {}

    def run(self, *arguments):
        command = [sys.executable, "-m", "adalloc", *map(str, arguments)]
        environment = self.site.environment()
        return subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout

    def start_services(self, campaigns):
        self.run("campaigns", "load", campaigns)
        self.run("topics", "create", "--partitions", PARTITIONS, "--replicas", BROKERS)
        self.workers = [self.site.start("serve") for _ in range(WORKERS)]
        self.recorder = self.site.start("record")
        self._services = [*self.workers, self.site.start("train"), self.recorder]
        self.await_whole()

    def stop_services(self):
        while self._services:
            self._services.pop().stop(grace=60)

    def status(self):
        self.wait("Redis to answer", lambda: self.records_read() >= 0)
        return json.loads(self.run("status", "--json"))

    def restart(self, worker):
        self._output_at_start[worker] = len(worker.output())
        worker.start()

    def wait(self, what, has_happened):
        deadline = time.monotonic() + self._patience
        while time.monotonic() < deadline:
            with suppress(UnavailableError):
                if has_happened():
                    return
            self._supervise()
            time.sleep(0.2)
        for each in self._services:
            each.child.send_signal(signal.SIGCONT)
        said = (f"{each.log.stem}: {each.get('/readyz')[1].strip()}" for each in self._services)
        raise StuckError("\n".join([f"Waited {self._patience:g} s for {what}.", *said]))

    def _supervise(self):
        """A worker exits if a server is away when it starts. Nothing else may end unbidden."""
        for each in self._services:
            if each.child.poll() is not None and not saboteur.receipt(each).exists():
                said = each.output()[self._output_at_start.get(each, 0) :]
                was_starting = each in self.workers and "partitions:" not in said
                was_starting |= each is self.recorder and "recording to" not in said
                if not (was_starting and re.search("^adalloc: .*(Redis|Kafka)", said, re.M)):
                    raise StuckError(f"{each.log.stem} ended: {said[-2000:]}")
                self.refused_starts += 1
                self.restart(each)

    def records_read(self, source_of=int):
        """Of the impressions topic, or of the one whose partitions the ledger names so."""
        position = read_snapshot(self._store).position
        return sum(max(0, position(source_of(at)).next_offset) for at in range(PARTITIONS))

    def await_decided(self, records):
        self.wait(f"{records:,} records to be read", lambda: self.records_read() >= records)

    def billing(self):
        """By campaign: the holds made, the holds released, and the clicks billed."""
        catalog, ledger = read_catalog(self._store), read_snapshot(self._store, [BILLING]).ledger
        columns = [Billing.HELD_WINS, Billing.RELEASED_WINS, Billing.CLICKS]
        table = ledger.table(BILLING, catalog.ledger_rows)[:, columns].tolist()
        return {name: table[catalog.rows[campaign_account(name)]] for name in catalog.ids}

    def sales(self):
        """By campaign: the orders and the micros of sales that are credited to it."""
        catalog, ledger = read_catalog(self._store), read_snapshot(self._store, [RESULTS]).ledger
        table = ledger.table(RESULTS, catalog.ledger_rows)[:, [Results.ORDERS, Results.SALES]]
        return {name: table[catalog.rows[campaign_account(name)]].tolist() for name in catalog.ids}

    def await_billed(self, notices):
        """Until so many have been read, and with no more traffic every hold has expired."""
        what = f"{notices:,} notices to be read"
        self.wait(what, lambda: self.records_read(notices_source) >= notices)
        self.wait("the last holds to expire", lambda: not read_records(self._store, FOREVER, 1))

    def await_recorded(self):
        """Until the recorder has read all that has been published by now."""
        now, manifest = time.time() * 1000, self.site.folder / "facts/manifest.json"

        def has_read_all():
            found = json.loads(manifest.read_text())
            return found["published_to"] > now and found["complete_to"]

        self.wait("the recorder to catch up", has_read_all)

    def await_sharing(self, workers):
        """Until these workers are ready, and have equal shares of all the partitions."""

        def has_share(worker):
            held = re.search(r"^adalloc_partitions (\d+)", worker.get("/metrics")[1], re.M)
            return held and int(held[1]) * len(workers) == PARTITIONS

        self.wait(
            "the workers to share the partitions",
            lambda: all(each.is_ready() for each in workers) and all(map(has_share, workers)),
        )

    def await_brokers(self):
        self.kafka.await_ready()
        self.wait("Kafka's replicas to catch up", lambda: is_in_sync(self.kafka))

    def await_whole(self):
        self.await_brokers()
        self.redis.await_whole()
        self.await_sharing(self.workers)
