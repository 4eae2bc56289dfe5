"""Why each campaign would or would not win one event. It charges nothing."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from msgspec import Struct

from adalloc.allocators.award import OPEN, use_of
from adalloc.engine.decide import Engine, Outcome
from adalloc.engine.frequency import Caps, caps_of
from adalloc.engine.tags import KEYWORD
from adalloc.engine.terms import declined
from adalloc.model.arrays import Ints
from adalloc.model.arrivals import Arrivals
from adalloc.model.batch import Batch
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.columns import FIXED, SECOND_PRICE
from adalloc.model.counters import LIMITS, UNITS
from adalloc.model.decision import Reason
from adalloc.model.event import Event, texts_of
from adalloc.model.ledger import Ledger


class Candidate(Struct):
    campaign: str
    outcome: str  # won, outscored, outranked, unknown_campaign, not_targeted, or a Reason
    price_micros: int | None = None
    score: float | None = None
    detail: str = ""
    ad: str | None = None
    # In an auction, where `price_micros` is its bid.
    multiplier: float | None = None
    offer_micros: float | None = None  # what it competes with: the money expected of one win


class Explanation(Struct):
    id: str
    campaign: str | None
    price_micros: int
    reason: str | None
    candidates: list[Candidate]
    ad: str | None = None
    priced_by: str | None = None  # in an auction: the rival, or what else set the price


def explain(
    engine: Engine,
    event: Event,
    time: int,
    ledger: Ledger,
    secret: bytes,
    frequency_counts: Callable[[Caps], Ints],
) -> Explanation:
    """`frequency_counts` gives the counts of frequency counters."""
    return explain_all(
        engine, Arrivals.of([event], np.array([time])), ledger, secret, frequency_counts
    )[0]


def explain_all(
    engine: Engine,
    arrivals: Arrivals,
    ledger: Ledger,
    secret: bytes,
    frequency_counts: Callable[[Caps], Ints],
) -> list[Explanation]:
    """For the slots or imps of a request, each after the wins of those before it."""
    catalog, refused = engine.catalog, declined(arrivals)
    batch = engine.in_turn(engine.candidates.batch(arrivals)[0])
    caps = caps_of(batch, arrivals.events, catalog, secret)
    refused[refused == Reason.TEST] = 0  # explaining is a test in any case
    counts = frequency_counts(caps)
    outcome = engine.decide(batch, ledger, caps, counts, refused)
    left = catalog.booked - ledger.billed(catalog, int(arrivals.time[0]))
    explained = []
    for at, event in enumerate(arrivals.events):
        earlier = outcome.bid[:at]
        cap_room = caps.room_after(counts, caps.use_by(earlier[earlier != NONE]))
        explained.append(_explanation(caps, event, batch, outcome, at, left, cap_room))
        if (winner := outcome.campaign[at]) != NONE:
            for account in {winner, catalog.advertiser[winner]} - {NONE}:
                left[account] -= [
                    use_of(each.unit, outcome.charge[at]) * (each.unit < UNITS) for each in LIMITS
                ]
    return explained


def _explanation(
    caps: Caps, event: Event, batch: Batch, outcome: Outcome, at: int, left: Ints, cap_room: Ints
) -> Explanation:
    winner, own = int(outcome.campaign[at]), slice(batch.starts[at], batch.starts[at + 1])
    catalog, found = caps.catalog, []
    prices, ads = outcome.bids.column("price"), catalog.ads.ids[batch.column("ad")]
    columns = batch.campaign, prices, outcome.obstacle, outcome.score, caps.of_bid
    bids = zip(*(each[own].tolist() for each in columns), strict=True)
    for bid, (index, price, obstacle, score, counters) in enumerate(bids, own.start):
        candidate = Candidate(
            catalog.ids[index], Reason(obstacle).label, price_micros=price, ad=ads[bid]
        )
        if len(outcome.market.offer) and obstacle == OPEN and math.isfinite(score):
            offer = float(outcome.market.offer[bid])
            candidate.offer_micros = offer if math.isfinite(offer) else None
            if catalog.pays[index] != FIXED:
                candidate.multiplier = round(offer / max(int(outcome.bids.use[bid]), 1), 6)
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
            candidate.detail = "it, its product or a rival has already won in this request"
        elif obstacle == OPEN and not math.isfinite(score):
            candidate.outcome = Reason.HELD_BACK.label
            candidate.detail = "its limits are kept for better or later traffic"
        elif obstacle == OPEN:
            outranked = winner != NONE and catalog.priority[index] < catalog.priority[winner]
            lost = "outranked" if outranked else "outscored"
            candidate.outcome, candidate.score = "won" if bid == outcome.bid[at] else lost, score
        found.append(candidate)
    found.sort(key=lambda each: (each.outcome != "won", each.score is None, -(each.score or 0)))
    found += _not_bidding(catalog, event, {each.campaign for each in found})
    if winner == NONE:
        return Explanation(
            event.id,
            campaign=None,
            price_micros=0,
            reason=Reason(outcome.reason[at]).label,
            candidates=found,
        )
    won = Explanation(
        event.id,
        campaign=catalog.ids[winner],
        price_micros=int(outcome.price[at]),
        reason=None,
        candidates=found,
    )
    won.ad, won.priced_by = ads[outcome.bid[at]], _priced_by(catalog, outcome, at)
    return won


def _priced_by(catalog: Catalog, outcome: Outcome, at: int) -> str | None:
    if (pays := catalog.pays[outcome.campaign[at]]) != SECOND_PRICE:
        return None if pays == FIXED else "its target return"
    if outcome.share[at] <= outcome.bids.least[outcome.bid[at]]:
        return "the floor"
    if (rival := outcome.market.rival[at]) == NONE:
        return "outside demand"
    return f"campaign {catalog.ids[outcome.bids.campaign[rival]]}"


def _limits_reached(catalog: Catalog, left: Ints, campaign: int, price: int) -> Iterator[str]:
    for account, owner in ((campaign, ""), (catalog.advertiser[campaign], "advertiser_")):
        for at, (name, unit, _) in enumerate(LIMITS):
            if account != NONE and left[account, at] < use_of(unit, price):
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
    attrs = {name: set(texts_of(held)) for name, held in (event.attrs or {}).items()}
    return [
        Candidate(each.id, "not_targeted", detail=_mismatch(each, attrs, event.products))
        for each in catalog.campaigns
        if each.id not in bidding
    ]


def _mismatch(
    campaign: Campaign, attrs: dict[str, set[str]], products: Sequence[str] | None
) -> str:
    own = {*campaign.short_products, *(each.product for each in campaign.ads)}
    if products is not None and own.isdisjoint(products):
        return "it has no ad for any of the products"
    if products is None and campaign.has_products and not campaign.targeting.include:
        return "no product was proposed, and it has no keyword that matches"
    if campaign.keyword_match != "exact" and KEYWORD in {
        *campaign.targeting.include,
        *campaign.targeting.exclude,
    }:
        return "its keywords or other targeting do not match"
    for name, wanted in campaign.targeting.include.items():
        if attrs.get(name, set()).isdisjoint(wanted):
            return f"{name} is not one that it includes"
    for name, unwanted in campaign.targeting.exclude.items():
        if excluded := attrs.get(name, set()).intersection(unwanted):
            return f"it excludes {name} {min(excluded)}"
    if campaign.keyword_bids_micros:
        return f"it has no bid for the {KEYWORD}"
    return "it has no cpm and no keyword bids"
