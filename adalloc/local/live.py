"""The demo on the wall clock: made-up traffic through Kafka, and a page through the API."""

import shlex
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from functools import partial
from itertools import count
from pathlib import Path

import msgspec

from adalloc.broker import open_broker
from adalloc.daemon.feed import feed
from adalloc.ledger.redis.campaigns import edit_campaigns
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.keys import add_key, digest_of, open_session
from adalloc.local import sample_site
from adalloc.local.demo import local_deployment
from adalloc.local.deployment import Deployment, ServiceProcess
from adalloc.local.kafka import Kind
from adalloc.local.pages import Pages
from adalloc.local.processes import LOOPBACK, free_port
from adalloc.local.synthetic.logs import EventsOfDay, day_of_events
from adalloc.local.synthetic.market import Market
from adalloc.local.synthetic.shop import SyntheticShop
from adalloc.model.event import Event
from adalloc.model.periods import HOUR
from adalloc.model.roles import User
from adalloc.settings import PREFIX

_TICK_SECONDS = 0.5


@dataclass
class LiveDemo:
    broker_name: str
    deployment: Deployment
    worker: ServiceProcess
    others: list[ServiceProcess]
    url: str  # the API's
    upcoming: Iterator[Event]
    console_url: str
    key: str  # an admin's
    is_shop: bool

    @property
    def page_url(self) -> str:
        return f"{self.url}/{'shop.html' * self.is_shop}?status={self.worker.port}"

    def signed_in_url(self) -> str:
        """Return a link that opens the console as an admin. It works once."""
        with closing(Store(self.deployment.settings)) as store:
            ticket = open_session(store, digest_of(self.key), HOUR, "ticket")
        return f"{self.console_url}/sign-in?ticket={ticket}"

    def exports(self) -> str:
        """A line for a shell, after which the other commands use this deployment."""
        found = self.deployment.environment().items()
        own = (f"{name}={shlex.quote(each)}" for name, each in found if name.startswith(PREFIX))
        return f"export {' '.join(own)}"

    def await_ready(self) -> None:
        for each in (self.worker, *self.others):
            each.await_ready(timeout=600)

    def run(self) -> None:
        """Send each event at its time, for ever."""
        with ExitStack() as stack:
            broker = stack.enter_context(open_broker(self.deployment.settings))
            shoppers = stack.enter_context(closing(Pages(broker))) if self.is_shop else None
            for _ in feed(broker, self._when_due(shoppers)):
                pass

    def _when_due(self, shoppers: Pages | None) -> Iterator[list[bytes]]:
        due: list[bytes] = []
        for event in self.upcoming:
            while _time_of(event) > datetime.now(UTC):
                yield due
                due = []
                time.sleep(_TICK_SECONDS)
                for each in (self.worker, *self.others):
                    each.check()
                if shoppers:
                    shoppers.show_ads()
            if shoppers:
                shoppers.expect(event)
            due.append(msgspec.json.encode(event))


@contextmanager
def staged_live(market: Market | SyntheticShop, kind: Kind) -> Iterator[LiveDemo]:
    """Everything is stopped and deleted when the block ends, however it ends."""
    with local_deployment(kind) as (broker_name, deployment):
        now, address = datetime.now(UTC), f"{LOOPBACK}:{free_port()}"
        flight = {"start": now, "timezone": _where_the_day_begins(now)}
        booked = [each.model_copy(update=flight) for each in market.campaigns()]
        url, catalogue = f"http://{address}", []
        if isinstance(market, SyntheticShop):
            events_of: EventsOfDay = market.day
            booked = [c.model_copy(update={"landing_url": f"{url}/landing.html"}) for c in booked]
            catalogue = [write_catalogue(market, deployment.folder)]
        else:
            events_of, booked = partial(day_of_events, market), sample_site.campaigns(url) + booked
        with closing(Store(deployment.settings)) as store:
            edit_campaigns(store, lambda _: booked)
            key = add_key(store, User("demo", "admin"))
        events = _from_day(events_of, now.date() - timedelta(1))
        history = deployment.folder / "history.jsonl"
        with history.open("wb") as file:
            while _time_of(event := next(events)) < now:
                file.write(msgspec.json.encode(event) + b"\n")

        worker, trainer = deployment.start("serve"), deployment.start("train", "--history", history)
        others = [trainer, *([deployment.start("record")] if deployment.settings.facts else [])]
        others.append(console := deployment.start("console"))
        deployment.program = sys.executable, "-m", sample_site.__name__
        others.append(deployment.start("api", *catalogue, api_address=address))
        yield LiveDemo(
            broker_name,
            deployment,
            worker,
            others,
            url,
            events,
            console.url,
            key,
            is_shop=isinstance(market, SyntheticShop),
        )


def write_catalogue(shop: SyntheticShop, folder: Path) -> Path:
    products = [{"id": p.id, "aisle": p.aisle, "price": p.price} for p in shop.products]
    (path := folder / "catalogue.json").write_bytes(msgspec.json.encode(products))
    return path


def _where_the_day_begins(now: datetime) -> str:
    """A daily budget is due in full, so one that began at noon would be behind from the start."""
    hours_west = now.hour if now.hour <= 12 else now.hour - 24
    return f"Etc/GMT{hours_west:+d}"


def _from_day(events_of: EventsOfDay, first: date) -> Iterator[Event]:
    for offset in count():
        for events in events_of(first + timedelta(offset)):
            yield from events


def _time_of(event: Event) -> datetime:
    assert isinstance(event.ts, datetime)
    return event.ts
