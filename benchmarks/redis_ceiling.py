"""How many events a second one Redis can take, by playing recorded commits at it from many clients.

    python benchmarks/redis_ceiling.py [CASE ...] [--json]

Workers serve some traffic, and all that they send to Redis is recorded. Each client then plays the
recording in a namespace of its own, and waits for every reply as a worker would.
Redis has the settings of deploy/redis.conf.
"""

import argparse
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import redis
from rig.sources import Workers
from rig.track import EVENTS_A_DAY, report

from adalloc.local.processes import LOOPBACK
from adalloc.local.redis import LocalRedis

CASES = {
    "bids": {},
    "small-batches": {"batch_size": 100},
    "many-campaigns": {"campaigns": 20_000},
    "thin": {"events_a_day": 1_000_000, "count": 4},
    "billed": {"kind": "billed"},
    "capped": {"kind": "capped"},
    "capped-racing": {"kind": "capped", "count": 4},
}
_USUAL = {"kind": "bids", "campaigns": 200, "events_a_day": EVENTS_A_DAY}
_CONFIG = Path(__file__).parents[1] / "deploy" / "redis.conf"


class Recording:
    """The keys that the workers began with, then each request and the verdicts in its replies."""

    def __init__(self, server, case, events):
        workers = Workers(server.url, "record", **_USUAL | case)
        with workers.store.redis() as client:
            self._keys = {key: client.dump(key) for key in client.keys("*")}
            self._requests = []
            self._tap(client.connection)
        self.events, self.verdicts = workers.serve(events), workers.verdicts

    def _tap(self, line):
        send, read = line.send_packed_command, line.read_response

        def sending(pieces, **options):
            self._requests.append((b"".join(pieces), []))
            send(pieces, **options)

        def reading(**options):
            reply = read(**options)
            self._requests[-1][1].append(_verdict_in(reply))
            return reply

        line.send_packed_command, line.read_response = sending, reading

    def prepared(self, server, number):
        """The requests for one client. Its namespace is as long, so no length changes."""
        names = b"{record}:", b"{%06d}:" % number
        for key, dumped in self._keys.items():
            server.call("RESTORE", key.replace(*names), 0, dumped)
        return [(sent.replace(*names), verdicts) for sent, verdicts in self._requests]

    def play(self, server, requests):
        line = redis.Connection(host=LOOPBACK, port=server.port, protocol=2, socket_timeout=60)
        for sent, verdicts in requests:
            line.send_packed_command([sent])
            assert [_verdict_in(line.read_response()) for _ in verdicts] == verdicts
        line.disconnect()


def _verdict_in(reply):
    first = reply[0] if isinstance(reply, list) and reply else None
    return first if first in (b"committed", b"over_limit") else None


def cpu_seconds(server):
    lines = server.call("INFO", "cpu").decode().splitlines()
    named = ("used_cpu_sys:", "used_cpu_user:")
    return sum(float(each.split(":")[1]) for each in lines if each.startswith(named))


def measure(server, case, events, clients):
    server.call("FLUSHALL")
    recording = Recording(server, case, events // (10 if "batch_size" in case else 1))
    requests = [recording.prepared(server, number) for number in range(clients)]
    began, cpu = time.perf_counter(), cpu_seconds(server)
    with ThreadPoolExecutor(clients) as threads:
        list(threads.map(recording.play, [server] * clients, requests))
    seconds, played = time.perf_counter() - began, recording.events * clients
    return {
        "events_per_second": played / seconds,
        "cpu_microseconds_per_event": (cpu_seconds(server) - cpu) * 1e6 / played,
        "share_of_commits_refused": recording.verdicts["over_limit"] / recording.verdicts.total(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}")
    parser.add_argument("--events", type=int, default=400_000, help="a tenth in small batches")
    parser.add_argument("--clients", type=int, default=8)
    parser.add_argument("--in-memory", action="store_true", help="with no append-only file")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {min(unknown)!r}")

    figures, config = {}, [] if options.in_memory else _CONFIG.read_text().splitlines()
    with TemporaryDirectory() as folder, LocalRedis(Path(folder), config=config) as server:
        Workers(server.url, "first", **_USUAL).serve(1)  # so that Redis has the commit script
        for name in options.cases or CASES:
            found = measure(server, CASES[name], options.events, options.clients)
            print(name, *(f"{value:,.2f}" for value in found.values()), file=sys.stderr)
            for figure, value in found.items():
                figures.setdefault(figure, {})[name] = value
    report(figures, options.json)


if __name__ == "__main__":
    main()
