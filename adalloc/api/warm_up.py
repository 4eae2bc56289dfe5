"""Compile or load every loop that a request may need, on a made-up campaign and ledger."""

import numpy as np

from adalloc.allocators import make_allocator
from adalloc.engine.candidates import Candidates
from adalloc.engine.decide import Engine
from adalloc.engine.warm_up import rehearse
from adalloc.formats.codecs.limits import in_slots
from adalloc.formats.codecs.openrtb import OpenRtbCodec
from adalloc.model.arrivals import Arrivals
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.event import Event
from adalloc.model.ledger import Ledger
from adalloc.settings import Settings


def warm_up_requests(settings: Settings) -> None:
    seller = Campaign(id="b", cpc_micros=1000, pricing="auction", products=("p",))
    catalog = Catalog([Campaign(id="a", cpm_micros=1000, frequency_cap=1), seller])
    allocator = make_allocator(settings.allocator, settings.seed)
    engine = Engine(Candidates(catalog), allocator, None, may_hold=True)
    bid = OpenRtbCodec(holds=True).parse(b'{"id":"r","imp":[{"id":"1"}],"badv":["b"]}')
    offer = in_slots(Event("e", bids={"a": 1}, slots=2))
    listing = in_slots(Event("e", attrs={}, products=("p",), slots=2))
    for events in ([Event("e", user="u")], offer, listing, bid):
        rehearse(engine, Arrivals.of(events, np.zeros(len(events), np.int64)), Ledger())
