"""An editor who credits, creates and pauses while things break, and its audit.

The audit uses adalloc only to read what Redis holds.
"""

import json
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException
from itertools import count

from rig.audit import read_topic

from adalloc.errors import UnavailableError
from adalloc.ledger.redis.campaigns import make_edit, read_document
from adalloc.ledger.redis.credits import add_credit
from adalloc.model.advertiser import AdvertiserRecord
from adalloc.model.edits import with_advertiser, with_status
from adalloc.model.prepaid import Credit

ADMIN_KEY, PREPAID = "fault-benchmark", "prepaid"


class OverHttp:
    """Each method makes one attempt at an edit, and returns whether it was acknowledged."""

    pause_seconds, least_credit_micros = 0.5, 1000

    def __init__(self, ports):
        self._ports = ports

    def credit(self, reference, micros):
        return self._post(
            f"/v1/advertisers/{PREPAID}/credits", {"amount": micros / 1e6, "reference": reference}
        )

    def create(self, advertiser):
        """A 409 says that an earlier attempt, whose answer was lost, created it."""
        return self._post("/v1/advertisers", {"id": advertiser}, allowed=(201, 409))

    def set_status(self, campaign, status):
        return self._post(f"/v1/campaigns/{campaign}/{'pause' if status == 'paused' else 'resume'}")

    def _post(self, path, body=None, allowed=(200, 201)):
        line = HTTPConnection("127.0.0.1", random.choice(self._ports), timeout=3)
        with suppress(OSError, HTTPException), closing(line):
            line.request("POST", path, json.dumps(body), {"Authorization": f"Bearer {ADMIN_KEY}"})
            if (reply := line.getresponse()).status != 503:
                assert reply.status in allowed, (reply.status, reply.read())
                return True
        return False


class InRedis:
    """As `OverHttp`, in the way that the commands edit. It is slower, as each edit makes a plan
    due."""

    pause_seconds, least_credit_micros = 3, 20_000

    def __init__(self, store):
        self._store = store

    def credit(self, reference, micros):
        return self._try(add_credit, Credit(PREPAID, reference, amount_micros=micros))

    def create(self, advertiser):
        return self._try(
            make_edit, lambda book: with_advertiser(book, AdvertiserRecord(advertiser))
        )

    def set_status(self, campaign, status):
        return self._try(make_edit, lambda book: with_status(book, [campaign], status))

    def _try(self, write, what):
        with suppress(UnavailableError):
            write(self._store, what)
            self._store.await_replicas()
            return True
        return False


class Editor:
    def __init__(self, way, paused, seed):
        """It pauses and resumes the campaign `paused`."""
        self._way, self.paused, self._chance = way, paused, random.Random(seed)
        self.credits = {}  # the micros of each acknowledged reference
        self.created = set()  # the ids of acknowledged advertisers
        self._stopping, self._closed = threading.Event(), False
        self._pool = ThreadPoolExecutor(1)
        self._run = self._pool.submit(self._edit)

    def finish(self):
        """Whether it has had the answer to its last request."""
        self._stopping.set()
        return self._run.done() and self._run.result() is None

    def close(self):
        self._closed = True
        self._stopping.set()
        self._pool.shutdown()

    def _edit(self):
        way, chance = self._way, self._chance
        for number in count():
            micros, name = chance.randint(1, 9) * way.least_credit_micros, f"n{number}"
            for _ in range(1 + (chance.random() < 0.3)):
                self._insist(way.credit, name, micros)
            self.credits[name] = micros
            self._insist(way.create, name)
            self.created.add(name)
            self._insist(way.set_status, self.paused, chance.choice(["paused", "active"]))
            if self._stopping.wait(way.pause_seconds):
                return

    def _insist(self, attempt, *arguments):
        while not attempt(*arguments):
            if self._closed:
                raise EOFError
            time.sleep(0.1)


def audit_edits(editor, settings, store, billed_micros):
    """Hold what was acknowledged against the changes topic, Redis and what the prepaid was
    billed."""
    records = read_topic(settings.kafka_bootstrap, settings.changes_topic_name)
    published = [json.loads(each.value()) for messages in records for each in messages]
    changes = [each for _, each in sorted({each["id"]: each for each in published}.items())]
    credits = [each["after"] for each in changes if each["kind"] == "credit"]
    on_topic = {each["reference"]: each["amount_micros"] for each in credits}
    advertisers = {each["record"] for each in changes if each["kind"] == "advertiser"}
    statuses = [each["after"]["status"] for each in changes if each["record"] == editor.paused]
    credited, stored = sum(editor.credits.values()), read_document(store)
    seen = {
        "credits acknowledged": len(editor.credits),
        "changes published": len(changes),
        "micros credited": credited,
        "micros billed against them": billed_micros,
    }
    return seen, {
        "credits published under two ids": len(credits) - len(on_topic),
        "credits that differ on the topic": len(on_topic.items() ^ editor.credits.items()),
        "micros by which Redis's credits differ": abs(
            stored.funds_of(PREPAID).credited_micros - credited
        ),
        "micros billed past the credits": max(0, billed_micros - credited),
        "acknowledged edits lost": len(editor.created - (advertisers & stored.advertisers.keys())),
        "campaigns whose last change is not as stored": int(
            statuses[-1] != stored.by_id[editor.paused].status
        ),
    }
