"""In which of an imp's media a campaign's ad may be shown, and if in none, why not.

A set of media is an integer, with a bit for each.
"""

from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple, get_args

from adalloc.model.campaign import Campaign
from adalloc.model.decision import Reason
from adalloc.model.markup import OwnAsset, markup_of, matched_assets
from adalloc.model.terms import Display, Media

_MEDIA = get_args(Media)
_UNNAMED = 1 << len(_MEDIA)  # the medium of an imp that names none, which any markup suits
_NATIVE = 1 << _MEDIA.index("native")


@lru_cache(maxsize=256)
def media_bits(media: Collection[str]) -> int:
    return sum(1 << at for at, each in enumerate(_MEDIA) if each in media) if media else _UNNAMED


class Ad(NamedTuple):
    """All that decides where a campaign's ad fits. Many campaigns have equal ones."""

    bought: int  # the media that it targets, or else those that its creative is meant for
    sizes: frozenset[str]  # that it targets
    with_markup: int  # the media that can show its creative
    is_secure: bool
    assets: tuple[OwnAsset, ...]
    has_creative_id: bool  # so the exchange may hold its markup

    @classmethod
    def of(cls, campaign: Campaign) -> "Ad":
        markup, targeted = markup_of(campaign.creative), campaign.targeting.include
        return cls(
            bought=_UNNAMED | media_bits(targeted.get("media", markup.meant_for)),
            sizes=frozenset(targeted.get("size", ())),
            with_markup=_UNNAMED | media_bits(markup.media) if markup.media else 0,
            is_secure=markup.is_secure,
            assets=markup.assets,
            has_creative_id=campaign.creative_id is not None,
        )

    def fit(self, offered: int, display: Display | None) -> tuple[int, Reason]:
        """The offered media that it may be shown in; or 0, and the check that took the last."""
        media = offered & self.bought
        if display and display.sizes and self.sizes:
            sized = tuple(name for name, sizes in display.sizes if not self.sizes.isdisjoint(sizes))
            media &= media_bits(sized)
        if not media:
            return 0, Reason.BLOCKED
        if display and display.needs_markup:
            if not self.has_creative_id:
                media &= self.with_markup
            is_native = media & self.with_markup & _NATIVE
            if is_native and display.assets and not matched_assets(display.assets, self.assets):
                media &= ~_NATIVE
            if not media:
                return 0, Reason.NO_MARKUP
        if display and display.secure:
            if not self.is_secure:
                media &= ~self.with_markup
            if display.has_http_notices or not media:
                return 0, Reason.INSECURE
        return media, Reason.SERVED
