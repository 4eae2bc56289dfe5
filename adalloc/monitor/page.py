"""The status page. The browser draws it from a digest of the status, so a worker does little.

The digest holds the campaigns that are most off pace. The page asks for all of them only while
its reader searches, filters or reads on past those.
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
from adalloc.monitor.chart import Chart
from adalloc.monitor.http import Reply, Routes
from adalloc.monitor.status import CampaignStatus, Status, notice_totals, worst_first

FIRST_ROWS = 100

_RATE_SPAN = 30.0  # seconds over which throughput is averaged
_SHORTEST_SPAN = 1.0


class Row(msgspec.Struct, array_like=True, gc=False):
    """One campaign, with amounts in its unit."""

    id: str
    advertiser: str | None
    pacing: str
    verdict: str  # short, for a flight; else its pace if that is off; else its state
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


class StatusPage:
    def __init__(
        self,
        status: Callable[[], Status],
        chart: Callable[[str], Chart | None],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._read, self._read_chart, self._clock = status, chart, clock
        self._lock = threading.Lock()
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
        return Reply(msgspec.json.encode(chart), "application/json")

    def _page(self) -> Reply:
        try:
            digest = self._digest(whole=False).decode()
        except AdallocError:  # the page asks again at once, and shows the error until it passes
            digest = "null"
        style = asset("base.css") + asset("status.css")
        script = "".join(map(asset, ("text.js", "summary.js", "chart.js", "status.js")))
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
        """Made once for each reading of the status, however many pages are open."""
        with self._lock:
            status = self._read()
            if status is not self._status:
                self._status, self._digests = status, {}
                self._look(status.events_ever)
            if whole not in self._digests:
                ranked = worst_first(status.campaigns)
                rows = list(map(_row, ranked if whole else ranked[:FIRST_ROWS]))
                digest = _summary(status) | {"events_per_second": self._rate(), "rows": rows}
                self._digests[whole] = msgspec.json.encode(digest)
            return self._digests[whole]

    def _look(self, events: int) -> None:
        now, looks = self._clock(), self._looks
        # The count falls when the ledger is rebuilt.
        while looks and (looks[0][0] < now - _RATE_SPAN or looks[-1][1] > events):
            looks.popleft()
        looks.append((now, events))

    def _rate(self) -> float | None:
        (since, before), (now, events) = self._looks[0], self._looks[-1]
        return (events - before) / (now - since) if now - since >= _SHORTEST_SPAN else None


@cache
def asset(name: str) -> str:
    return (files(__package__) / "assets" / name).read_text(encoding="utf-8")


def _hash(text: str) -> str:
    return f"'sha256-{b64encode(sha256(text.encode()).digest()).decode()}'"


def _summary(status: Status) -> dict[str, object]:
    budgeted = [c for c in status.campaigns if c.goal_micros and c.state in ("serving", "spent")]
    return msgspec.structs.asdict(msgspec.structs.replace(status, advertisers=[])) | {
        "campaigns": len(status.campaigns),
        "verdicts": Counter(map(_verdict, status.campaigns)),
        "spend_micros": sum(each.spend_micros for each in budgeted),
        "planned_micros": round(sum((each.goal_micros or 0) * each.elapsed for each in budgeted)),
        "notices": notice_totals(status),
    }


def _verdict(campaign: CampaignStatus) -> str:
    if campaign.is_silent:
        return "behind"
    if campaign.flight_shortfall:
        return "short"
    return campaign.state if campaign.pace == "on_pace" else campaign.pace


def _row(each: CampaignStatus) -> Row:
    done, goal = {
        "money": (each.spend_micros, each.goal_micros),
        "impressions": (each.impressions, each.goal_impressions),
        "clicks": (each.clicks, each.goal_clicks),
    }[each.unit]
    return Row(
        id=each.id,
        advertiser=each.advertiser,
        pacing=each.pacing,
        verdict=_verdict(each),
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
    )
