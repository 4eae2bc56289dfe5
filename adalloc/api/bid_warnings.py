"""Log why campaigns cannot bid or bill. A caller sees only a 204, or another campaign's bid."""

import logging

from adalloc.api.bid_response import IMPRESSION_MACRO
from adalloc.model.catalog import Catalog
from adalloc.model.event import Event
from adalloc.model.markup import markup_of
from adalloc.text import quoted

log = logging.getLogger(__name__)

_NAMES_SHOWN = 5
_NO_MARKUP = "make no bids, as they have no HTML, VAST or native creative, and no creative_id"
_INSECURE = "make no bids where secure=1, as their creatives have http:// URLs"
_UNTRACKED = f"may be played and never billed, as their VAST has no {IMPRESSION_MACRO}"


class BidWarnings:
    """Each is given at the first bid request, and again only when its campaigns change."""

    def __init__(self) -> None:
        self._checked: Catalog | None = None
        self._named: dict[str, list[str]] = {}  # campaigns, by what is wrong with them
        self._has_warned_of_http = False

    def check(self, catalog: Catalog, events: list[Event]) -> None:
        if catalog is not self._checked:
            self._checked = catalog
            self._check_campaigns(catalog)
        displays = (each.terms and each.terms.display for each in events)
        if not self._has_warned_of_http and any(d and d.has_http_notices for d in displays):
            self._has_warned_of_http = True
            log.warning(
                "imps with secure=1 get no bids, as their notices' URLs would be http: set "
                "ADALLOC_API_URL to the https address at which browsers reach this API"
            )

    def _check_campaigns(self, catalog: Catalog) -> None:
        named: dict[str, list[str]] = {_NO_MARKUP: [], _INSECURE: [], _UNTRACKED: []}
        ads = (
            (c, c.filled_in(ad))
            for c in catalog.campaigns
            for ad in c.ads or [None] * (not c.has_products)
        )
        for campaign, ad in ads:
            markup = markup_of(ad.creative)
            if not (markup.media or ad.creative_id or (ad.media and ad.creative) or ad.product):
                named[_NO_MARKUP].append(campaign.id)
            if not markup.is_secure:
                named[_INSECURE].append(campaign.id)
            if {"video", "audio"} & set(markup.media) and IMPRESSION_MACRO not in markup.text:
                named[_UNTRACKED].append(campaign.id)
        named = {fault: list(dict.fromkeys(names)) for fault, names in named.items()}
        for fault, names in named.items():
            if names and names != self._named.get(fault):
                shown = ", ".join(map(quoted, names[:_NAMES_SHOWN]))
                log.warning("campaigns that %s (%d in all): %s", fault, len(names), shown)
        self._named = named
