"""Facts for tests, written straight from records as the topics would have them."""

import json
from contextlib import closing, contextmanager
from datetime import datetime

from adalloc.broker import open_broker
from adalloc.engine.billing.holds import Hold
from adalloc.engine.billing.tokens import Signer
from adalloc.model.periods import to_millis
from adalloc.monitor.metrics import Meters
from adalloc.reports.changes import change_table
from adalloc.reports.query import make_report, parse_query
from adalloc.reports.recorder import FactsRecorder
from adalloc.reports.rows import (
    ChargeRecord,
    DecisionRecord,
    charge_rows,
    decision_rows,
    decoded,
    sale_rows,
)
from adalloc.reports.storage import open_storage
from adalloc.reports.writer import Writer
from adalloc.settings import load_settings
from tests.support.site import eventually


def at(text):
    return to_millis(datetime.fromisoformat(f"{text}Z"))


NOON = at("2026-06-10T12:00")


def decision(offset, campaign="a", price_micros=1000, ts=NOON, day="2026-06-10", **more):
    fields = {"v": 1, "id": f"e{offset}", "campaign": campaign, "price_micros": price_micros}
    return fields | {"ts": ts, "partition": 0, "offset": offset, "day": day} | more


def held(offset, **more):
    """A decision that holds money, under the number of its offset."""
    hold = Hold(0, offset, NOON, f"e{offset}", "a", 0, None, 0, True, 300_000, 6000)
    return decision(offset, token=Signer([b"key"], "test").sign(hold), **more)


def charge(offset, hold, kind="click", **more):
    """For the decision whose offset is its hold's number."""
    fields = {"v": 1, "id": f"e{hold}", "type": kind, "campaign": "a", "day": "2026-06-10"}
    fields |= {"billed_micros": 300_000, "impressions": 1, "clicks": int(kind == "click")}
    fields |= {"billing": "click", "ts": NOON, "hold": f"0:{hold}"}
    return fields | {"partition": 0, "offset": offset} | more


def sale(name, decided, sales_micros, orders=1, **more):
    fields = {"v": 1, "type": "sale", "id": name, "ts": NOON + 5000, "purchase": "o1"}
    fields |= {"campaign": "a", "advertiser": None, "ad": "milk", "product": "milk", "slot": 1}
    amounts = {"sales_micros": sales_micros, "orders": orders, "halo": False}
    return fields | {"decision": f"e{decided}"} | amounts | more


def as_values(records):
    return [json.dumps(each).encode() for each in records]


@contextmanager
def writing(place, settings=None):
    storage = open_storage(str(place), settings or load_settings())
    with storage, closing(Writer(storage, "test")) as writer:
        yield writer


@contextmanager
def recording(site, **given):
    """Yields a function that turns until all is read. Leaving is as a kill: nothing is saved."""
    settings = load_settings(**(dict(site.settings) | given))
    with (
        open_broker(settings) as broker,
        closing(Writer(open_storage(settings.facts, settings), settings.namespace)) as writer,
        closing(FactsRecorder(broker, writer, Meters("recorder"))) as recorder,
    ):
        yield lambda: eventually(recorder.turn, pause=0) and writer.manifest


def add(writer, decisions=(), charges=(), changes=()):
    rows = decision_rows(decoded(DecisionRecord, as_values(decisions), "decisions"))
    writer.add_decisions(writer.unrecorded("decisions", rows))
    charged = decoded(ChargeRecord, as_values(charges), "charges")
    for table, rows in (("charges", charge_rows(charged)), ("sales", sale_rows(charged))):
        writer.add_joined(table, writer.unrecorded(table, rows))
    writer.add_changes(change_table(changes))


def sums(place, by="campaign", figure="spend_micros", settings=None):
    """By the values of the dimensions, with spaces between."""
    settings = (settings or load_settings()).model_copy(update={"facts": str(place)})
    report = make_report(settings, parse_query(by))
    return {" ".join(str(row[name]) for name in report.by): row[figure] for row in report.rows}
