"""`adalloc api` for tests: as a process, or on a thread of the test's own, which starts faster."""

import json
import threading
from http.client import HTTPConnection
from typing import NamedTuple
from unittest import mock

from adalloc.api import service
from adalloc.engine.billing.expected import open_holds
from adalloc.ledger.redis.campaigns import read_catalog
from adalloc.ledger.redis.ledger import read_whole
from adalloc.local.processes import LOOPBACK, free_port, is_listening
from adalloc.model.counters import MONEY, Billing
from adalloc.model.ledger import BILLING, TOTAL
from adalloc.monitor.health import Health
from adalloc.settings import load_settings
from tests.support.site import eventually

KEY, ADMIN_KEY = "decision-key", "admin-key"


def billing(site):
    """By campaign: what is billed and held, and the clicks."""
    snapshot, catalog = read_whole(site.store)[0], read_catalog(site.store)
    billed, held = (snapshot.ledger.table(each, catalog.ledger_rows) for each in (TOTAL, BILLING))
    columns = billed[:, MONEY], open_holds(held)[:, MONEY], held[:, Billing.CLICKS]
    rows = zip(catalog.ids, catalog.row, strict=False)
    return {name: tuple(int(each[row]) for each in columns) for name, row in rows}


def age(site, minutes):
    """As if the last commit had been so long ago."""
    with site.store.redis() as client:
        for name, stored in client.hgetall(key := site.store.key("positions")).items():
            position = json.loads(stored)
            position["committed_at"] -= minutes * 60_000
            client.hset(key, name, json.dumps(position))


class Reply(NamedTuple):
    status: int
    body: bytes
    headers: dict

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def error(self):
        return self.status, self.json["error"]


class Client:
    def __init__(self):
        self.port, self.monitoring_port = free_port(), free_port()
        self.url = f"http://{LOOPBACK}:{self.port}"
        self.given = {"api_address": f"{LOOPBACK}:{self.port}", "api_key": KEY}

    def call(self, method, path, body=None, key=KEY, port=None, **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        headers |= {"Authorization": f"Bearer {key}"} if key else {}
        connection = HTTPConnection(LOOPBACK, port or self.port, timeout=60)
        try:
            body = json.dumps(body).encode() if isinstance(body, dict | list) else body
            connection.request(method, path.removeprefix(self.url), body, headers)
            reply = connection.getresponse()
            return Reply(reply.status, reply.read(), reply.headers)
        finally:
            connection.close()

    def ask(self, body, **options):
        return self.call("POST", "/v1/decisions", body, **options)

    def visit(self, url, method="GET"):
        """A notice's URL, whichever process made it."""
        return self.call(method, url[url.index("/v1/") :], key=None)

    def decide(self, **event):
        """The one decision."""
        reply = self.ask(event)
        assert reply.status == 200, reply.body
        (decision,) = reply.json["decisions"]
        return decision

    def get(self, path):
        """From the monitoring address, as `scrape` wants it."""
        reply = self.call("GET", path, port=self.monitoring_port)
        return reply.status, reply.body.decode()

    def is_ready(self):
        return is_listening(self.port) and self.call("GET", "/readyz").status == 200


class ApiProcess(Client):
    def __init__(self, site, **given):
        super().__init__()
        self.process = site.start("api", **(self.given | given))
        self.monitoring_port = self.process.port
        self.process.wait_until(self.is_ready, 180)


class ApiThread(Client):
    def __init__(self, site, ready=True, **given):
        super().__init__()
        monitoring = {"http_address": f"{LOOPBACK}:{self.monitoring_port}"}
        settings = load_settings(**(dict(site.settings) | self.given | monitoring | given))
        self.health = Health()
        self._thread = threading.Thread(target=service.serve, args=(settings, self.health))
        try:
            with mock.patch.object(service, "gc"):
                self._thread.start()
                eventually(lambda: self._is_up(ready), 280)
        except BaseException:
            self.health.stopping.set()
            raise

    def _is_up(self, ready):
        assert self._thread.is_alive()
        return self.is_ready() if ready else self.health.trouble != "starting"

    def stop(self):
        self.health.stopping.set()
        self._thread.join()
