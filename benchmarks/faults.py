"""Stream a day through three workers while things break, then audit the topics and the ledger.

    python benchmarks/faults.py                          # the audit must pass
    python benchmarks/faults.py --without-offset-check   # and this one must not

It starts its own servers on loopback, and exits with 1 if the audit finds a fault.
"""

import argparse
import json
import random
import signal
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack, closing, suppress
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

from rig import saboteur
from rig.audit import audit, read_topic
from rig.proxy import Proxy

from adalloc.broker import open_broker
from adalloc.daemon.feed import key_of
from adalloc.errors import UnavailableError
from adalloc.local.deployment import Deployment
from adalloc.local.redis import LocalRedis
from adalloc.local.tansu import Tansu
from adalloc.monitor.logs import set_up_logs
from adalloc.store.connection import Store
from adalloc.store.ledger import read_snapshot
from adalloc.synthetic.logs import write_workload
from adalloc.synthetic.market import Market

WORKERS, PARTITIONS, SESSION = 3, 6, 6  # the last in seconds


class Rig:
    """Each fault is a generator: it sets itself up, yields while events are sent, then mends."""

    def __init__(self, stack, folder, flags, seed):
        self.random = random.Random(seed)
        self.kafka_line = stack.enter_context(Proxy())
        self.kafka = stack.enter_context(Tansu(folder, advertised_port=self.kafka_line.port))
        self.kafka_line.target = self.kafka.port
        durable = ["--appendonly", "yes", "--appendfsync", "always"]
        self.redis = stack.enter_context(LocalRedis(folder, durable))
        self.redis_line = stack.enter_context(Proxy(self.redis.port))
        self.site = Deployment(
            folder,
            kafka_bootstrap=self.kafka.bootstrap,
            redis_url=f"redis://127.0.0.1:{self.redis_line.port}",
            kafka_session_timeout_ms=SESSION * 1000,
        )
        stack.callback(self.site.close)
        self.site.program = (*saboteur.PROGRAM, *flags)
        set_up_logs(self.site.settings)
        self.store = stack.enter_context(closing(Store(self.site.settings)))
        self.workers = []

    def run(self, *arguments):
        command = [sys.executable, "-m", "adalloc", *map(str, arguments)]
        environment = self.site.environment()
        return subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout

    def send(self, records):
        with open_broker(self.site.settings) as broker, closing(broker.producer()) as producer:
            for first in range(0, len(records), 2000):
                part = records[first : first + 2000]
                producer.send("impressions", map(key_of, part), part)
                producer.flush()

    def decided(self):
        with suppress(UnavailableError):
            return sum(each.events for each in read_snapshot(self.store).positions.values())
        return 0

    def settle(self, events, patience):
        """Wait until so many events are decided and every worker has its share of partitions."""
        share = f"\nadalloc_partitions {PARTITIONS // WORKERS}.0"
        deadline = time.monotonic() + patience
        while time.monotonic() < deadline:
            is_even = all(share in each.get("/metrics")[1] for each in self.workers)
            if is_even and self.decided() >= events:
                return
            time.sleep(0.3)

    def faults(self):
        at_points = {f"SIGKILL {at}": lambda at=at: self.kill(at) for at in saboteur.POINTS}
        return at_points | {
            "SIGSTOP before_commit": lambda: self.freeze("before_commit"),
            "SIGSTOP after_commit": lambda: self.freeze("after_commit"),
            "SIGTERM": self.terminate,
            "Redis killed": self.kill_redis,
            "commit's reply lost": self.lose_reply,
            "Kafka cut off": self.cut_kafka,
        }

    def kill(self, point):
        worker = self.random.choice(self.workers)
        saboteur.order(worker, point, signal.SIGKILL)
        yield
        worker.child.wait(120)
        worker.start()

    def freeze(self, point):
        worker = self.random.choice(self.workers)
        orders = saboteur.order(worker, point, signal.SIGSTOP)
        yield
        worker.wait_until(lambda: not orders.exists(), 120)
        time.sleep(3 * SESSION)  # for the others to take its partitions and move them on
        worker.child.send_signal(signal.SIGCONT)

    def terminate(self):
        yield
        worker = self.random.choice(self.workers)
        worker.stop()
        worker.start()

    def kill_redis(self):
        yield
        self.redis.kill()
        time.sleep(2)
        self.redis.start()

    def lose_reply(self):
        lost = self.redis_line.replies_lost
        self.redis_line.lose_reply_to(b"next_offset")
        yield
        self.redis.wait_until(lambda: self.redis_line.replies_lost > lost, 120)

    def cut_kafka(self):
        yield
        self.kafka_line.cut()
        time.sleep(2 * SESSION)
        self.kafka_line.mend()


def stream(rig, log, events, count):
    kinds = rig.faults()
    names = list(islice((name for _ in range(count) for name in kinds), count))
    rig.random.shuffle(names)
    with log.open("rb") as file:
        for done, name in enumerate(names):
            sent = events * (done + 1) // count
            records = [line.rstrip() for line in islice(file, sent - events * done // count)]
            records += [*rig.random.sample(records, len(records) // 100), b"{not json"]
            fault = kinds[name]()
            next(fault)
            rig.send(records)
            next(fault, None)
            rig.settle(sent, patience=90)
            print(f"{sent:>9,} events  {name}", flush=True)
    return Counter(names)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--events", type=int, default=1_000_000)
    parser.add_argument("--faults", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(saboteur.WITHOUT_OFFSET_CHECK, action="store_true")
    options = parser.parse_args()
    flags = [saboteur.WITHOUT_OFFSET_CHECK] * options.without_offset_check

    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        market = Market(options.seed, events=options.events + options.events // 100 + 1000)
        campaigns, _, log = write_workload(market, folder, history_days=0, pacing="free")
        rig = Rig(stack, folder, flags, options.seed)
        rig.run("topics", "create", "--partitions", PARTITIONS)
        rig.run("campaigns", "load", campaigns)
        rig.workers = [rig.site.start("serve") for _ in range(WORKERS)]
        trainer = rig.site.start("train")
        rig.settle(0, patience=300)
        injected = stream(rig, log, options.events, options.faults)
        for process in (trainer, *rig.workers):
            process.check()
            process.stop()
        topics = (read_topic(rig.kafka.bootstrap, name) for name in rig.site.settings.topics)
        seen, faults = audit(*topics, campaigns, json.loads(rig.run("status", "--json")))

    for title, counts in (("Injected", injected), ("Seen", seen), ("Faults found", faults)):
        print(f"\n{title}", *(f"{count:>9,} {name}" for name, count in counts.items()), sep="\n")
    print("\nThe audit FAILED." if any(faults.values()) else "\nThe audit passed.")
    return int(any(faults.values()))


if __name__ == "__main__":
    sys.exit(main())
