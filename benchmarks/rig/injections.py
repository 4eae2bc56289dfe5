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

from tests.support.kafka_cluster import leaders, move_leaders


def kill_worker(subject, point, bed):
    worker = yield from _sabotaged(bed, subject, point, signal.SIGKILL)
    assert worker.child.wait() == -signal.SIGKILL
    saboteur.receipt(worker).unlink()
    bed.restart(worker)


def freeze_worker(subject, point, bed):
    worker = yield from _sabotaged(bed, subject, point, signal.SIGSTOP)
    bed.await_sharing([each for each in bed.workers if each is not worker])
    # For the others to do the work that it holds. Expiry waits for two looks at the notices.
    time.sleep(5 if subject == "expiry" else 1)
    saboteur.receipt(worker).unlink()
    worker.child.send_signal(signal.SIGCONT)


def terminate_worker(bed):
    bed.await_sharing(bed.workers)
    yield
    (worker := bed.random.choice(bed.workers)).stop(grace=60)
    bed.restart(worker)


def kill_recorder(point, bed):
    bed.wait("the recorder to be ready", bed.recorder.is_ready)
    saboteur.order(bed.site.folder, "facts", point, signal.SIGKILL)
    yield
    bed.wait("the recorder to signal itself", saboteur.receipt(bed.recorder).exists)
    assert bed.recorder.child.wait() == -signal.SIGKILL
    saboteur.receipt(bed.recorder).unlink()
    bed.restart(bed.recorder)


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
        move_leaders(bed.kafka, bed.site.settings.all_topics)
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


def _worker_faults(name, inject, subject, *points):
    return {f"{name} {at} of {subject}": Kind(partial(inject, subject, at), 10) for at in points}


ROLLING = "rolling restart of the brokers"
KINDS = {
    **_worker_faults("SIGKILL", kill_worker, "events", *saboteur.POINTS),
    **_worker_faults("SIGKILL", kill_worker, "notices", "after_commit", "mid_produce"),
    **_worker_faults("SIGSTOP", freeze_worker, "events", "before_commit", "after_commit"),
    **_worker_faults("SIGSTOP", freeze_worker, "notices", "before_commit"),
    **_worker_faults("SIGSTOP", freeze_worker, "expiry", "before_commit"),
    **{
        f"SIGKILL {at} of facts": Kind(partial(kill_recorder, at), 5)
        for at in saboteur.FACTS_POINTS
    },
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


def _sabotaged(bed, *orders):
    """Returns the worker that has obeyed."""

    def obedient():
        return next((each for each in bed.workers if saboteur.receipt(each).exists()), None)

    bed.await_sharing(bed.workers)
    saboteur.order(bed.site.folder, *orders)
    yield
    bed.wait("a worker to signal itself", obedient)
    return obedient()


def _leaders(bed):
    found = {}

    def ask():
        found.update(leaders(bed.kafka, bed.site.settings.impressions_topic))
        return found

    bed.wait("Kafka to name its leaders", ask)
    return found
