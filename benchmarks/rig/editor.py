"""An editor who credits, creates and pauses over HTTP while things break, and its audit.

Like `rig.audit`, it uses no adalloc code.
"""

import json
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException
from itertools import count

ADMIN_KEY, PREPAID, PAUSED = "fault-benchmark", "prepaid", "c3"
_PAUSE = 0.5


class Editor:
    def __init__(self, ports, seed):
        self._ports, self._chance = ports, random.Random(seed)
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
        for number in count():
            if self._stopping.wait(_PAUSE):
                return
            thousandths, name = self._chance.randint(1, 9), f"n{number}"
            credit = {"amount": thousandths / 1000, "reference": name}
            for _ in range(1 + (self._chance.random() < 0.3)):
                self._post(f"/v1/advertisers/{PREPAID}/credits", credit)
            self.credits[name] = thousandths * 1000
            self._post("/v1/advertisers", {"id": name})
            self.created.add(name)
            self._post(f"/v1/campaigns/{PAUSED}/{self._chance.choice(['pause', 'resume'])}")

    def _post(self, path, body=None):
        """A 409 says that an earlier attempt, whose answer was lost, created the advertiser."""
        allowed = (201, 409) if path == "/v1/advertisers" else (200, 201)
        while not self._closed:
            line = HTTPConnection("127.0.0.1", self._chance.choice(self._ports), timeout=3)
            with suppress(OSError, HTTPException), closing(line):
                line.request(
                    "POST", path, json.dumps(body), {"Authorization": f"Bearer {ADMIN_KEY}"}
                )
                if (reply := line.getresponse()).status != 503:
                    assert reply.status in allowed, (reply.status, reply.read())
                    return
            time.sleep(0.1)
        raise EOFError


def audit_edits(editor, published, stored, billed_micros):
    """`stored` has Redis's sum of the credits, its advertisers and the paused one's status."""
    changes = [each for _, each in sorted({each["id"]: each for each in published}.items())]
    credits = [each["after"] for each in changes if each["kind"] == "credit"]
    on_topic = {each["reference"]: each["amount_micros"] for each in credits}
    advertisers = {each["record"] for each in changes if each["kind"] == "advertiser"}
    statuses = [each["after"]["status"] for each in changes if each["record"] == PAUSED]
    credited = sum(editor.credits.values())
    seen = {
        "API: credits acknowledged": len(editor.credits),
        "API: changes published": len(changes),
        "API: micros credited": credited,
        "API: micros billed against them": billed_micros,
    }
    return seen, {
        "API: credits published under two ids": len(credits) - len(on_topic),
        "API: credits that differ on the topic": len(on_topic.items() ^ editor.credits.items()),
        "API: micros by which Redis's credits differ": abs(stored["credited"] - credited),
        "API: micros billed past the credits": max(0, billed_micros - credited),
        "API: acknowledged edits lost": len(editor.created - (advertisers & stored["advertisers"])),
        "API: campaigns whose last change is not as stored": int(statuses[-1] != stored["status"]),
    }
