"""Compile or load the loops before joining the group, so that no event waits for them."""

import numpy as np

from adalloc.engine.clock import Clock
from adalloc.engine.decide import Engine
from adalloc.engine.decode import decode
from adalloc.engine.frequency import caps_of
from adalloc.engine.tally import tally
from adalloc.model.event import Event
from adalloc.model.ledger import Ledger


def warm_up(engine: Engine) -> None:
    events, time = [Event("1", bids={}), Event("2")], np.zeros(2, np.int64)
    plain, _ = decode([b'{"id":"0","ts":0,"bids":{}}'])
    engine.candidates.batch(plain.events, plain.time)
    batch, _ = engine.candidates.batch(events, time)
    caps = caps_of(batch, events, engine.catalog, b"")
    outcome = engine.decide(batch, Ledger(), caps, caps.cap, Clock().screen(time).refused)
    tally(batch, outcome, engine.catalog, {})
