"""The campaigns' own terms as arrays, in which each entry depends on one campaign alone."""

from collections.abc import Sequence

import numpy as np

from adalloc.model.advertiser import Advertiser
from adalloc.model.arrays import Array, Ints
from adalloc.model.campaign import Campaign, hours_of_the_week
from adalloc.model.counters import LIMIT_FIELDS, LIMITS
from adalloc.model.money import NO_LIMIT, per_impression
from adalloc.model.revision import Merger

EVEN, FREE, ASAP = range(3)
_PACING = {"even": EVEN, "frontloaded": EVEN, "free": FREE, "asap": ASAP}
FIXED, SECOND_PRICE, OWN_BID = range(3)  # what a campaign pays; the last is for a target return


class CampaignColumns:
    """An array that an edit leaves as it was is shared between versions, so none may be changed."""

    def __init__(self, campaigns: Sequence[Campaign]) -> None:
        def column(values: Sequence[object], kind: type = np.int64) -> Array:
            return np.fromiter(values, kind, len(campaigns))

        self._id = column([each.id for each in campaigns], object)
        self._advertiser_id = column([each.advertiser for each in campaigns], object)
        self._timezone = column([each.timezone for each in campaigns], object)
        self._caps = column([each.caps for each in campaigns], object)
        self._labels = column([each.exclusion or () for each in campaigns], object)
        self._ads = column([(c.ads, c.products, c.product_bids_micros) for c in campaigns], object)
        self._is_exact = column([each.keyword_match == "exact" for each in campaigns], bool)
        self._booked = booked_limits(campaigns)

        self.priority = column([each.priority for each in campaigns])
        self.pacing = column([_PACING[each.pacing] for each in campaigns])
        self.frontloaded = column([each.pacing == "frontloaded" for each in campaigns], bool)
        self.share_of_voice = column([each.share_of_voice or 0.0 for each in campaigns], float)
        self.penalty_cpm_micros = column([each.penalty_cpm_micros or 0 for each in campaigns])
        self.penalty = per_impression(self.penalty_cpm_micros)
        self.paused = column([each.status == "paused" for each in campaigns], bool)
        self.flight = np.array([each.flight for each in campaigns], np.int64).reshape(-1, 2)
        self.holds = column([each.billed_on != "decision" for each in campaigns], bool)
        self.per_click = column([each.billed_on == "click" for each in campaigns], bool)
        self.pays = column(list(map(_pays, campaigns)))
        self.target_roas = column([each.target_roas or 0.0 for each in campaigns], float)
        self.day_rate = column([each.cpd_micros or 0 for each in campaigns])
        self.optimizes = column([each.rotation == "optimized" for each in campaigns], bool)
        self.has_keywords = column([bool(each.keyword_bids_micros) for each in campaigns], bool)
        self.has_targeting = column([bool(each.targeting.include) for each in campaigns], bool)
        # Whether it runs in each local hour of the week, from Monday 00:00.
        self.schedule = hours_of_the_week([each.targeting for each in campaigns])

    def _merge_with(self, earlier: "CampaignColumns", campaigns: Merger) -> None:
        """Having laid out only the new campaigns of a revision, take in the others."""
        for name, new in vars(self).items():
            setattr(self, name, campaigns.entries(getattr(earlier, name), new))


def booked_limits(accounts: Sequence[Campaign] | Sequence[Advertiser]) -> Ints:
    """Return a row for each account, and a column for each of `LIMITS`."""
    limits = [vars(each).get(field) for each in accounts for field in LIMIT_FIELDS]
    filled = [NO_LIMIT if each is None else each for each in limits]
    return np.array(filled, np.int64).reshape(-1, len(LIMITS))


def _pays(campaign: Campaign) -> int:
    if campaign.target_roas is not None:
        return OWN_BID
    return SECOND_PRICE if campaign.pricing == "auction" else FIXED
