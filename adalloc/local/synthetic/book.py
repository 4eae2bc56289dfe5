"""A market sold as flights: contracts of days or weeks, a sponsor, and networks for the rest."""

from datetime import date, timedelta

import numpy as np
from scipy import sparse

from adalloc.local.synthetic.market import Market
from adalloc.model.arrays import Floats
from adalloc.model.campaign import Campaign, Pacing, Targeting

_LENGTHS = (0.15, 0.25, 0.5, 0.75, 1)  # of flights, as shares of the book's days
_SOLD = 0.85  # of the traffic that the contracts could share
_NETWORKS = 12


def book_of_flights(
    market: Market, first_day: date, days: int, pacing: Pacing = "even"
) -> list[Campaign]:
    """The market's campaigns as contracts that typical weeks deliver, for events with attributes.

    Each is booked for most of what it gets when every day's traffic is split at random. A sponsor
    takes a third of the topics for the last third of the days.
    """
    rng = np.random.default_rng([market.seed, 2])
    drafts = market.campaigns(pacing, attrs=True)
    length = np.ceil(rng.choice(_LENGTHS, len(drafts)) * days).astype(np.int64)
    first = rng.integers(days - length + 1)
    runs = (first[:, None] <= np.arange(days)) & (np.arange(days) < (first + length)[:, None])
    claims = runs * rng.lognormal(0, 1, (len(drafts), 1)) * rng.lognormal(0, 1, runs.shape)
    sponsored, sponsored_from = len(market.topics) // 3, days - days // 3
    goals = _SOLD * _shared_out(market, first_day, claims, sponsored, sponsored_from)

    contracts = [
        Campaign(
            id=draft.id,
            pacing=pacing,
            total_impressions=int(goals[at]),
            cpm_micros=draft.cpm_micros,
            penalty_cpm_micros=draft.cpm_micros,
            start=first_day + timedelta(int(first[at])),
            end=first_day + timedelta(int(first[at] + length[at] - 1)),
            targeting=draft.targeting,
        )
        for at, draft in enumerate(drafts)
        if goals[at] >= 1
    ]
    sponsor = Campaign(
        id="sponsor",
        priority=1,
        cpm_micros=25_000_000,
        start=first_day + timedelta(sponsored_from),
        targeting=Targeting(include={"topic": tuple(market.topics[:sponsored])}),
    )
    networks = [
        Campaign(
            id=f"network-{at + 1:02d}",
            cpm_micros=int(rng.lognormal(np.log(120), 0.5)) * 10_000,
            targeting=Targeting(include={"topic": tuple(market.topics[at::_NETWORKS])}),
        )
        for at in range(_NETWORKS)
    ]
    return [*contracts, sponsor, *networks]


def _shared_out(
    market: Market, first_day: date, claims: Floats, sponsored: int, sponsored_from: int
) -> Floats:
    """Each campaign's events, if every event is split by its bidders' claims on that day."""
    campaigns, days = claims.shape
    wins = np.zeros(campaigns)
    for weekday in range(min(days, 7)):
        like_day = first_day + timedelta(weekday - 7 * 52)
        for visits in market.day(like_day, typical=True):
            entries = np.ones(len(visits.campaign)), visits.campaign, visits.starts
            bids, claim = (
                sparse.csr_array(entries, (len(visits.time), campaigns)),
                claims[:, weekday::7],
            )
            taken = (visits.topic[:, None] < sponsored) & (
                np.arange(weekday, days, 7) >= sponsored_from
            )
            wins += (claim * (bids.T @ (~taken / np.maximum(bids @ claim, 1e-12)))).sum(axis=1)
    return wins
