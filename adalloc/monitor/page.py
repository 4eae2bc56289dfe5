"""The status page, and the cached status that the HTTP threads serve it from.

The browser draws the page from a digest of the status, so a worker does little.
"""

import threading
import time
from base64 import b64encode
from collections import Counter, deque
from collections.abc import Callable
from functools import cache
from hashlib import sha256
from importlib.resources import files
from string import Template

import msgspec

from adalloc.errors import AdallocError
from adalloc.ledger.redis.connection import Store
from adalloc.monitor import wording
from adalloc.monitor.chart import Chart
from adalloc.monitor.http import Reply, Routes
from adalloc.monitor.reader import Loaded, StatusReader
from adalloc.monitor.serving import Serving, read_serving
from adalloc.monitor.status import CampaignStatus, Status, notice_totals, worst_first
from adalloc.monitor.wording import today_of, verdict_of
from adalloc.settings import Settings
from adalloc.text import sentence

FIRST_ROWS = 100

_RATE_SPAN_SECONDS = 30.0  # over which throughput is averaged
_SHORTEST_SPAN_SECONDS = 1.0
_BUSY_SHARE = 0.05  # however often it is asked, reading takes no more of the time than this


class Row(msgspec.Struct, array_like=True, gc=False):
    """One campaign, with amounts in its unit."""

    id: str
    advertiser: str | None
    pacing: str
    verdict: str
    why: str
    unit: str  # money, impressions or clicks
    done: int
    goal: int | None
    elapsed: float
    projected: float | None
    name: str | None
    show_rate: float | None
    flight_delivered: float | None
    flight_projected: float | None
    figures: str
    without_a_goal: str


class StatusPage:
    def __init__(
        self,
        status: Callable[[], Status],
        chart: Callable[[str], Chart | None],
        serving: Callable[[], Serving],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._read, self._read_chart, self._clock = status, chart, clock
        self._read_serving, self._lock = serving, threading.Lock()
        self._status: Status | None = None
        self._digests: dict[bool, bytes] = {}
        self._looks: deque[tuple[float, int]] = deque()

    def routes(self) -> Routes:
        return {
            "/": self._page,
            "/page/first.json": lambda: Reply(self._digest(whole=False), "application/json"),
            "/page/all.json": lambda: Reply(self._digest(whole=True), "application/json"),
            "/page/chart.json?": self._chart,
        }

    def _chart(self, campaign_id: str) -> Reply:
        if (chart := self._read_chart(campaign_id)) is None:
            return Reply(b"there is no such campaign\n", status=404)
        drawn = {
            "svg": str(wording.delivery_plot(chart)),
            "caption": wording.delivery_caption(chart),
            "so_far": wording.flight_so_far(chart),
        }
        return Reply(msgspec.json.encode(msgspec.structs.asdict(chart) | drawn), "application/json")

    def _page(self) -> Reply:
        try:
            digest = self._digest(whole=False).decode()
        except AdallocError:  # the page asks again at once, and shows the error until it passes
            digest = "null"
        style = asset("base.css") + asset("status.css")
        script = "".join(map(asset, ("text.js", "summary.js", "status.js")))
        # With no "<", a campaign's name cannot end the element that holds the digest.
        page = Template(asset("status.html")).substitute(
            style=style, script=script, digest=digest.replace("<", "\\u003c")
        )
        policy = (
            f"default-src 'none'; style-src {_hash(style)}; script-src {_hash(script)}; "
            "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
            "frame-ancestors 'none'"
        )
        headers = {"Content-Security-Policy": policy}
        return Reply(page.encode(), "text/html; charset=utf-8", headers=headers)

    def _digest(self, whole: bool) -> bytes:
        """Return the page's data. It is made once for each reading of the status, however many
        pages are open."""
        with self._lock:
            status = self._read()
            if status is not self._status:
                self._status, self._digests = status, {}
                self._look(status.events_ever)
            if whole not in self._digests:
                ranked = worst_first(status.campaigns)
                rows = list(map(_row, ranked if whole else ranked[:FIRST_ROWS]))
                digest = _summary(status) | {"events_per_second": self._rate(), "rows": rows}
                serving = self._read_serving()
                digest["troubles"] = list(map(sentence, serving.troubles))
                digest["quiet_seconds"] = serving.quiet_seconds
                self._digests[whole] = msgspec.json.encode(digest)
            return self._digests[whole]

    def _look(self, events: int) -> None:
        now, looks = self._clock(), self._looks
        # The count falls when the ledger is rebuilt.
        while looks and (looks[0][0] < now - _RATE_SPAN_SECONDS or looks[-1][1] > events):
            looks.popleft()
        looks.append((now, events))

    def _rate(self) -> float | None:
        (since, before), (now, events) = self._looks[0], self._looks[-1]
        return (events - before) / (now - since) if now - since >= _SHORTEST_SPAN_SECONDS else None


@cache
def asset(name: str) -> str:
    return (files(__package__) / "assets" / name).read_text(encoding="utf-8")


def _hash(text: str) -> str:
    return f"'sha256-{b64encode(sha256(text.encode()).digest()).decode()}'"


def _summary(status: Status) -> dict[str, object]:
    running = [each for each in status.campaigns if each.state in wording.RUNNING]
    budgeted = [each for each in running if each.goal_micros]
    return msgspec.structs.asdict(msgspec.structs.replace(status, advertisers=[])) | {
        "campaigns": len(status.campaigns),
        "running": len(running),
        "off_pace": sum(verdict_of(each) in wording.OFF_PACE for each in running),
        "labels": wording.LABELS,
        "verdicts": Counter(map(verdict_of, status.campaigns)),
        "spend_micros": sum(each.spend_micros for each in budgeted),
        "planned_micros": round(sum((each.goal_micros or 0) * each.elapsed for each in budgeted)),
        "notices": notice_totals(status),
    }


def _row(each: CampaignStatus) -> Row:
    done, goal = today_of(each)
    return Row(
        id=each.id,
        advertiser=each.advertiser,
        pacing=each.pacing,
        verdict=verdict_of(each),
        why=each.flight_warning or each.why,
        unit=each.unit,
        done=done,
        goal=goal,
        elapsed=each.elapsed,
        projected=each.projected,
        name=each.name,
        show_rate=each.show_rate,
        flight_delivered=each.flight_delivered,
        flight_projected=each.flight_projected,
        figures=wording.figures_today(each),
        without_a_goal=wording.without_a_goal(each),
    )


class StatusCache:
    """Reads the status for the HTTP threads, on a Redis connection of its own."""

    def __init__(self, settings: Settings, loaded: Loaded | None = None) -> None:
        self._store = Store(settings, timeout=2)
        self._reader = StatusReader(self._store, loaded)
        self._lock = threading.Lock()
        self._status: Status | None = None
        self._good_until = 0.0

    def status(self) -> Status:
        with self._lock:
            if self._status is None or time.monotonic() >= self._good_until:
                started = time.thread_time()
                self._status = self._reader.read()
                rest = min(5, (time.thread_time() - started) / _BUSY_SHARE)
                self._good_until = time.monotonic() + rest
            return self._status

    def chart(self, campaign_id: str) -> Chart | None:
        with self._lock:
            return self._reader.chart(campaign_id)

    def serving(self) -> Serving:
        with self._lock:
            return read_serving(self._store)

    def routes(self) -> Routes:
        return {
            **StatusPage(self.status, self.chart, self.serving).routes(),
            "/status.json": lambda: Reply(msgspec.json.encode(self.status()), "application/json"),
        }
