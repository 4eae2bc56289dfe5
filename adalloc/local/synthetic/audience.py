"""Made-up readers who see and click some ads, and campaigns that pay only for that."""

from datetime import date

import numpy as np
from msgspec.structs import replace

from adalloc.model.campaign import Campaign
from adalloc.model.event import Event, EventOutcome

_SHOW_RATE = 0.7
_CLICK_RATE = 0.05  # of the ads that are shown: high, so that a small budget buys many clicks
_MEDIAN_DELAY = 2.0  # seconds


class Audience:
    """Every third campaign is billed on the impression, and every third on the click."""

    def __init__(self, seed: int, campaigns: list[Campaign]) -> None:
        self._seed, self._campaigns = seed, campaigns
        clicked = [each.id for each in campaigns[2::3]]
        rates = _CLICK_RATE * np.random.default_rng([seed, 2]).lognormal(0, 0.4, len(clicked))
        self._click_rate: dict[str, float] = dict(zip(clicked, rates.tolist(), strict=True))

    def campaigns(self) -> list[Campaign]:
        return [self._billed(at, each) for at, each in enumerate(self._campaigns)]

    def react(self, events: list[Event], day: date, part: int) -> list[Event]:
        """The events with their outcomes, and with bids for a click where that is what is sold."""
        rng, rates = np.random.default_rng([self._seed, 3, day.toordinal(), part]), self._click_rate
        shown = (rng.random(len(events)) < _SHOW_RATE).tolist()
        after = (_MEDIAN_DELAY * rng.lognormal(0, 1, len(events))).round(1).tolist()
        reacted = []
        for event, is_shown, delay in zip(events, shown, after, strict=True):
            ads = [name for name in (rates if event.bids is None else event.bids) if name in rates]
            draws = zip(ads, rng.random(len(ads)).tolist(), strict=True)
            clicked = tuple(name for name, draw in draws if is_shown and draw < rates[name])
            bids = event.bids and {n: round(b / rates.get(n, 1), 6) for n, b in event.bids.items()}
            reacted.append(
                replace(event, bids=bids, outcome=EventOutcome(is_shown, clicked, delay))
            )
        return reacted

    def _billed(self, at: int, campaign: Campaign) -> Campaign:
        fields: dict[str, object] = {"billing": "impression"} if at % 3 == 1 else {}
        if fields and campaign.total_impressions:
            fields["total_impressions"] = max(1, round(campaign.total_impressions * _SHOW_RATE))
        if rate := self._click_rate.get(campaign.id):
            cpc = round((campaign.cpm_micros or 0) / 1000 / rate)
            fields = {"billing": "click", "cpc_micros": cpc, "cpm_micros": None}
            if campaign.daily_impressions:
                clicks = max(1, round(campaign.daily_impressions * rate))
                fields |= {"daily_clicks": clicks, "daily_impressions": None}
            if campaign.total_impressions:
                clicks = max(1, round(campaign.total_impressions * _SHOW_RATE * rate))
                fields |= {"total_clicks": clicks}
                fields |= {"total_impressions": None, "penalty_cpm_micros": None}
        return campaign.model_copy(update=fields)
