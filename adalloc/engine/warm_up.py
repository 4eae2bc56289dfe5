"""Compile or load the loops before joining the group, so that no event waits for them."""

from adalloc.engine.clock import Clock
from adalloc.engine.decide import Engine
from adalloc.engine.duplicates import RecentIds
from adalloc.engine.frequency import caps_of
from adalloc.engine.recorded import RecordedAttributes
from adalloc.engine.tally import tally
from adalloc.formats.codecs import make_codec
from adalloc.model.ledger import Ledger


def warm_up(engine: Engine) -> None:
    arrivals, _ = make_codec().decode(
        [b'{"id":"1","ts":0,"bids":{}}', b'{"id":"2","ts":0,"attrs":{"a":"b"}}']
    )
    recent = RecentIds(len(arrivals))
    recent.remember(recent.fresh(arrivals).ids)
    batch, time = engine.candidates.batch(arrivals)[0], arrivals.time
    caps = caps_of(batch, arrivals.events, engine.catalog, b"")
    outcome = engine.decide(batch, Ledger(), caps, caps.cap, Clock().screen(time).refused)
    tally(batch, outcome, engine.catalog, {})
    RecordedAttributes(["a"]).added_to(b"{}\n{}\n", arrivals.events)
