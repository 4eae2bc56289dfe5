"""The faults. Each is a generator: it prepares, yields until events flow, then strikes and mends.

Each sees that it has happened. It waits only for its own kind of server to have recovered, so a
broker may still be catching up when a worker is killed.
"""

import signal
import time
from collections.abc import Callable
from functools import partial
from itertools import cycle, islice
from typing import NamedTuple

from rig import saboteur
from rig.testbed import SESSION

from adalloc.local.leaders import leaders, move_leaders


def kill_worker(point, bed):
    worker = bed.doomed = _serving_worker(bed)
    saboteur.order(worker, point, signal.SIGKILL)
    yield
    bed.wait("the worker to be killed", lambda: worker.child.poll() == -signal.SIGKILL)
    bed.restart(worker)
    bed.doomed = None


def freeze_worker(point, bed):
    worker = _serving_worker(bed)
    orders = saboteur.order(worker, point, signal.SIGSTOP)
    yield
    bed.wait("the worker to freeze", lambda: not orders.exists())
    bed.await_sharing([each for each in bed.workers if each is not worker])
    time.sleep(3)  # for the others to decide the events that it holds
    worker.child.send_signal(signal.SIGCONT)


def terminate_worker(bed):
    worker = _serving_worker(bed)
    yield
    worker.stop(grace=60)
    bed.restart(worker)


def kill_broker(bed):
    bed.await_brokers()
    yield
    victim = bed.random.choice(list(_leaders(bed).values()))
    bed.kafka.nodes[victim].kill()
    bed.wait("new leaders", lambda: not {victim, -1} & set(_leaders(bed).values()))
    time.sleep(2)  # to serve on two brokers
    bed.kafka.nodes[victim].start()


def move_all_leaders(bed):
    bed.await_brokers()
    before = _leaders(bed)
    yield

    def have_moved():
        move_leaders(bed.kafka, bed.site.settings.topics)
        time.sleep(1)
        return _leaders(bed) != before

    bed.wait("the leaders to move", have_moved)


def restart_brokers(bed):
    bed.await_brokers()
    yield
    for node in bed.kafka.nodes:
        bed.await_brokers()
        node.stop(grace=120)
        node.start()


def cut_off_kafka(bed):
    yield
    for line in bed.kafka_lines:
        line.cut()
    time.sleep(1.5 * SESSION)
    for line in bed.kafka_lines:
        line.mend()


def kill_primary(bed):
    bed.redis.await_whole()
    yield
    (primary := bed.redis.primary()).kill()
    bed.redis.await_successor(primary)
    primary.start()


def restart_primary(bed):
    """It is back from its append-only file before the Sentinels replace it."""
    bed.redis.await_whole()
    yield
    (primary := bed.redis.primary()).kill()
    primary.start()


def freeze_primary(bed):
    """It wakes believing that it is still the primary."""
    bed.redis.await_whole()
    yield
    (primary := bed.redis.primary()).child.send_signal(signal.SIGSTOP)
    bed.redis.await_successor(primary)
    primary.child.send_signal(signal.SIGCONT)


def fail_over(bed):
    bed.redis.await_whole()
    yield
    bed.redis.fail_over()
    time.sleep(3)  # the old primary goes on taking writes


def lose_reply(bed):
    def lost():
        return sum(line.replies_lost for line in bed.redis_lines)

    before = lost()
    for line in bed.redis_lines:
        line.lose_reply_to(b"next_offset")
    yield
    bed.wait("a reply to be lost", lambda: lost() > before)
    for line in bed.redis_lines:
        line.lose_reply_to(None)


class Kind(NamedTuple):
    inject: Callable
    seconds: float  # over which its events are spread, unless it ends sooner


ROLLING = "rolling restart of the brokers"
KINDS = {
    **{f"SIGKILL {at}": Kind(partial(kill_worker, at), 10) for at in saboteur.POINTS},
    "SIGSTOP before_commit": Kind(partial(freeze_worker, "before_commit"), 15),
    "SIGSTOP after_commit": Kind(partial(freeze_worker, "after_commit"), 15),
    "SIGTERM": Kind(terminate_worker, 5),
    "broker killed": Kind(kill_broker, 12),
    "leaders moved": Kind(move_all_leaders, 5),
    "Kafka cut off": Kind(cut_off_kafka, 12),
    "Redis primary killed": Kind(kill_primary, 10),
    "Redis primary frozen": Kind(freeze_primary, 10),
    "Redis primary restarted": Kind(restart_primary, 5),
    "Redis failed over by hand": Kind(fail_over, 8),
    "commit's reply lost": Kind(lose_reply, 10),
    ROLLING: Kind(restart_brokers, 90),
}


def schedule(count, only, random):
    """Every kind in turn, shuffled. One in fifty is a rolling restart, which takes long."""
    rolling = [] if only else [ROLLING] * -(-count // 50)
    others = only or [name for name in KINDS if name != ROLLING]
    names = [*rolling, *islice(cycle(others), count - len(rolling))]
    random.shuffle(names)
    return names


def _serving_worker(bed):
    bed.await_sharing(bed.workers)
    return bed.random.choice(bed.workers)


def _leaders(bed):
    found = {}

    def ask():
        found.update(leaders(bed.kafka, bed.site.settings.impressions_topic))
        return found

    bed.wait("Kafka to name its leaders", ask)
    return found
