"""Why each campaign would or would not win one event. It charges nothing."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from msgspec import Struct

from adalloc.allocators.award import OPEN, use_of
from adalloc.engine.decide import Engine, Outcome
from adalloc.engine.frequency import Caps, caps_of
from adalloc.engine.targeting import KEYWORD
from adalloc.engine.terms import declined
from adalloc.model.arrays import Ints
from adalloc.model.arrivals import Arrivals
from adalloc.model.batch import Batch
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import LIMIT_NAMES, UNIT_OF
from adalloc.model.decision import Reason
from adalloc.model.event import Event, attribute_text
from adalloc.model.ledger import Ledger


class Candidate(Struct):
    campaign: str
    outcome: str  # won, outscored, outranked, unknown_campaign, not_targeted, or a Reason
    price_micros: int | None = None
    score: float | None = None
    detail: str = ""


class Explanation(Struct):
    id: str
    campaign: str | None
    price_micros: int
    reason: str | None
    candidates: list[Candidate]


def explain(
    engine: Engine,
    event: Event,
    time: int,
    ledger: Ledger,
    secret: bytes,
    views: Callable[[Caps], Ints],
) -> Explanation:
    """`views` gives the counts of frequency counters."""
    return explain_all(engine, Arrivals.of([event], np.array([time])), ledger, secret, views)[0]


def explain_all(
    engine: Engine,
    arrivals: Arrivals,
    ledger: Ledger,
    secret: bytes,
    views: Callable[[Caps], Ints],
) -> list[Explanation]:
    """For the slots or imps of a request, each after the wins of those before it."""
    catalog, refused = engine.catalog, declined(arrivals)
    batch, _ = engine.candidates.batch(arrivals)
    caps = caps_of(batch, arrivals.events, catalog, secret)
    refused[refused == Reason.TEST] = 0  # explaining is a test in any case
    counts = views(caps)
    outcome = engine.decide(batch, ledger, caps, counts, refused)
    left = catalog.limit - ledger.used(catalog, int(arrivals.time[0]))
    explained = []
    for at, event in enumerate(arrivals.events):
        earlier = outcome.bid[:at]
        cap_room = caps.room_after(counts, caps.use_by(earlier[earlier != NONE]))
        explained.append(_explanation(caps, event, batch, outcome, at, left, cap_room))
        if (winner := outcome.campaign[at]) != NONE:
            for account in {winner, catalog.advertiser[winner]} - {NONE}:
                left[account] -= [use_of(int(unit), outcome.charge[at]) for unit in UNIT_OF]
    return explained


def _explanation(
    caps: Caps, event: Event, batch: Batch, outcome: Outcome, at: int, left: Ints, cap_room: Ints
) -> Explanation:
    winner, own = int(outcome.campaign[at]), slice(batch.starts[at], batch.starts[at + 1])
    catalog, found = caps.catalog, []
    columns = batch.campaign, batch.charge, outcome.obstacle, outcome.score, caps.of_bid
    bids = zip(*(each[own].tolist() for each in columns), strict=True)
    for index, price, obstacle, score, counters in bids:
        candidate = Candidate(catalog.ids[index], Reason(obstacle).label, price)
        if obstacle == Reason.LIMIT_REACHED:
            candidate.detail = ", ".join(_limits_reached(catalog, left, index, price))
            candidate.detail = candidate.detail or "open holds or clicks take what room is left"
        elif obstacle == Reason.FREQUENCY_CAP:
            candidate.detail = ", ".join(_caps_reached(caps, cap_room, index, counters))
        elif obstacle == Reason.NO_NOTICES:
            candidate.detail = "its notices have stopped, so it wins only enough to find them again"
        elif obstacle == Reason.UNSUPPORTED and event.terms:
            candidate.detail = f"the request's {event.terms.unsupported} cannot be honoured"
        elif obstacle == Reason.EXCLUDED:
            candidate.detail = "it, or a rival, has already won in this request"
        elif obstacle == OPEN and not math.isfinite(score):
            candidate.outcome = Reason.HELD_BACK.label
            candidate.detail = "its limits are kept for better or later traffic"
        elif obstacle == OPEN:
            outranked = winner != NONE and catalog.priority[index] < catalog.priority[winner]
            lost = "outranked" if outranked else "outscored"
            candidate.outcome, candidate.score = "won" if index == winner else lost, score
        found.append(candidate)
    found.sort(key=lambda each: (each.outcome != "won", each.score is None, -(each.score or 0)))
    found += _not_bidding(catalog, event, {each.campaign for each in found})
    if winner == NONE:
        return Explanation(event.id, None, 0, Reason(outcome.reason[at]).label, found)
    return Explanation(event.id, catalog.ids[winner], int(outcome.price[at]), None, found)


def _limits_reached(catalog: Catalog, left: Ints, campaign: int, price: int) -> Iterator[str]:
    for account, owner in ((campaign, ""), (catalog.advertiser[campaign], "advertiser_")):
        for counter, name in enumerate(LIMIT_NAMES):
            if account != NONE and left[account, counter] < use_of(UNIT_OF[counter], price):
                yield owner + name


def _caps_reached(caps: Caps, room: Ints, campaign: int, counters: list[int]) -> Iterator[str]:
    table = caps.catalog.caps
    for cap, counter in zip(table.on(campaign), counters, strict=False):
        if counter != NONE and room[counter] <= 0:
            owner = "" if table.account[cap] == campaign else "its advertiser's "
            yield f"{owner}{table.caps[cap]}"


def _not_bidding(catalog: Catalog, event: Event, bidding: set[str]) -> list[Candidate]:
    if event.bids is not None:
        return [Candidate(name, "unknown_campaign") for name in event.bids if name not in bidding]
    attrs = {
        name: {attribute_text(each) for each in values if each is not None}
        for name, held in (event.attrs or {}).items()
        for values in [held if isinstance(held, tuple) else (held,)]
    }
    return [
        Candidate(each.id, "not_targeted", detail=_mismatch(each, attrs))
        for each in catalog.campaigns
        if each.id not in bidding
    ]


def _mismatch(campaign: Campaign, attrs: dict[str, set[str]]) -> str:
    for name, wanted in campaign.targeting.include.items():
        if attrs.get(name, set()).isdisjoint(wanted):
            return f"{name} is not one that it includes"
    for name, unwanted in campaign.targeting.exclude.items():
        if excluded := attrs.get(name, set()).intersection(unwanted):
            return f"it excludes {name} {min(excluded)}"
    if campaign.keyword_bids_micros:
        return f"it has no bid for the {KEYWORD}"
    return "it has no cpm and no keyword bids"
