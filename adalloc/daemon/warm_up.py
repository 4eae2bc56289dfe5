"""Compile or load the loops before joining the group, so that no event waits for them."""

import numpy as np

from adalloc.codecs import make_codec
from adalloc.engine.clock import Clock
from adalloc.engine.decide import Engine
from adalloc.engine.frequency import caps_of
from adalloc.engine.tally import tally
from adalloc.model.arrivals import Arrivals
from adalloc.model.event import Event
from adalloc.model.ledger import Ledger


def warm_up(engine: Engine) -> None:
    events, time = [Event("1", bids={}), Event("2")], np.zeros(2, np.int64)
    plain, _ = make_codec().decode([b'{"id":"0","ts":0,"bids":{}}'])
    engine.candidates.batch(plain)
    batch, _ = engine.candidates.batch(Arrivals.of(events, time))
    caps = caps_of(batch, events, engine.catalog, b"")
    outcome = engine.decide(batch, Ledger(), caps, caps.cap, Clock().screen(time).refused)
    tally(batch, outcome, engine.catalog, {})
