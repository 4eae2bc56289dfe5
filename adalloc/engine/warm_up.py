"""Decide made-up events, so that no real one waits for a loop to load or an index to be made."""

from adalloc.engine.clock import Clock
from adalloc.engine.decide import Engine, Outcome
from adalloc.engine.duplicates import RecentIds
from adalloc.engine.frequency import caps_of
from adalloc.engine.recorded import RecordedAttributes
from adalloc.engine.tally import tally
from adalloc.formats.codecs import make_codec
from adalloc.model.arrivals import Arrivals
from adalloc.model.batch import Chunk
from adalloc.model.ledger import TOTAL, Ledger


def warm_up(engine: Engine) -> None:
    """Compile or load the loops that ordinary events need."""
    arrivals, _ = make_codec().decode(
        [b'{"id":"1","ts":0,"bids":{}}', b'{"id":"2","ts":0,"attrs":{"a":"b"}}']
    )
    recent = RecentIds(len(arrivals))
    recent.remember(recent.fresh(arrivals).ids)
    rehearse(engine, arrivals, Ledger())
    RecordedAttributes(["a"]).added_to(b"{}\n{}\n", arrivals.events)


def rehearse(engine: Engine, arrivals: Arrivals, ledger: Ledger) -> tuple[Chunk, Outcome]:
    """Go through the work of a batch, and commit nothing."""
    catalog, refused = engine.catalog, Clock().screen(arrivals.time).refused
    batch = engine.in_turn(engine.candidates.batch(arrivals)[0])
    caps = caps_of(batch, arrivals.events, catalog, b"")
    outcome = engine.decide(batch, ledger, caps, 0 * caps.cap, refused)
    tally(batch, outcome, catalog, {})
    outcome.charges.counters(TOTAL, catalog)
    return Chunk(arrivals, batch, refused, arrivals.time), outcome
