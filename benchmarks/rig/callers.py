"""Callers of the HTTP API, who retry at any process until they are answered, and their audit.

Like `rig.audit`, it uses no adalloc code.
"""

import json
import random
import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException
from itertools import count
from urllib.parse import urlsplit

_CALLERS, _PAUSE = 8, 0.1
_ADDED = ("creative", "impression_url", "click_url")  # to a decision, in an answer


class Callers:
    def __init__(self, ports, campaigns, seed):
        self._ports, self._campaigns = ports, campaigns
        self.answers = {}  # decisions by id
        self.shown = set()  # the ids of holds whose impression was acknowledged
        self.retries = self.changed = 0
        self._stopping, self._closed = threading.Event(), False
        self._pool = ThreadPoolExecutor(_CALLERS)
        self._runs = [self._pool.submit(self._call, f"{seed}-{n}") for n in range(_CALLERS)]

    def finish(self):
        """Whether each has had the answer to its last request."""
        self._stopping.set()
        return all(each.done() and each.result() is None for each in self._runs)

    def close(self):
        self._closed = True
        self._stopping.set()
        self._pool.shutdown()

    def _call(self, name):
        chance = random.Random(name)
        for number in count():
            if self._stopping.wait(_PAUSE):
                return
            bids = {each: chance.randint(1, 9) / 1000 for each in chance.sample(self._campaigns, 3)}
            body = json.dumps({"id": f"{name}-{number}", "bids": bids})
            (decision,) = json.loads(self._post(chance, "/v1/decisions", body))["decisions"]
            self.answers[decision["id"]] = decision
            if chance.random() < 0.05:
                again = json.loads(self._post(chance, "/v1/decisions", body))["decisions"]
                self.changed += list(map(_without_hosts, again)) != [_without_hosts(decision)]
            if "token" in decision and chance.random() < 0.7:
                for _ in range(1 + (chance.random() < 0.1)):
                    self._post(chance, urlsplit(decision["impression_url"]).path)
                self.shown.add(decision["id"])

    def _post(self, chance, path, body=None):
        while not self._closed:
            line = HTTPConnection("127.0.0.1", chance.choice(self._ports), timeout=3)
            with suppress(OSError, HTTPException), closing(line):
                line.request("POST", path, body)
                if (reply := line.getresponse()).status != 503:
                    assert reply.status in (200, 204), (reply.status, reply.read())
                    return reply.read()
            self.retries += 1
            time.sleep(_PAUSE)
        raise EOFError


def _without_hosts(decision):
    """A repeat's URLs lead to the process that it asked."""
    return {
        n: urlsplit(each).path if each and n.endswith("_url") else each
        for n, each in decision.items()
    }


def audit_api(callers, topics, budgets, ledger):
    """`topics` are the events, decisions and charges; `ledger` has spend and open holds by name."""
    events, decisions, charges = ([m.value() for c in topic for m in c] for topic in topics)
    outcomes, charged, spend = defaultdict(list), defaultdict(list), Counter()
    for each in map(json.loads, set(decisions)):
        outcomes[each["id"]].append(each)
        spend[each["campaign"]] += 0 if "token" in each else each["price_micros"]
    for each in map(json.loads, set(charges)):
        charged[each["id"]].append(each["billed_micros"] + each.get("unbilled_micros", 0))
        spend[each["campaign"]] += each["billed_micros"]
    answers = {
        name: {field: value for field, value in each.items() if field not in _ADDED}
        for name, each in callers.answers.items()
    }
    owed = {name: [answers[name]["price_micros"]] for name in callers.shown}
    seen = {
        "API: requests": len(answers),
        "API: attempts that failed, and were retried": callers.retries,
        "API: impressions acknowledged": len(owed),
        "API: decisions published again": len(decisions) - len(set(decisions)),
        "API: campaigns within a bid of their budget": sum(
            spend[name] > budget - 9000 for name, budget in budgets.items()
        ),
    }
    faults = {
        "API: requests whose one published decision is not their answer": sum(
            outcomes.get(name) != [answers.get(name)] for name in {*answers, *outcomes}
        ),
        "API: events not published": len(answers.keys() - {json.loads(e)["id"] for e in events}),
        "API: repeats answered otherwise": callers.changed,
        "API: impressions not charged exactly once": sum(
            charged.get(name) != owed.get(name) for name in {*owed, *charged}
        ),
        "API: limits passed": sum(spend[name] > budget for name, budget in budgets.items()),
        "API: campaigns whose ledger differs": sum(ledger[n] != (spend[n], 0) for n in budgets),
    }
    return seen, faults
