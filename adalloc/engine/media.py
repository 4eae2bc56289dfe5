"""In which of an imp's media an ad may be shown, and if in none, why not.

A set of media is an integer, with a bit for each.
"""

from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple, get_args

from adalloc.model.campaign import Ad, Campaign
from adalloc.model.creative import OwnAsset, matched_assets, outline_of
from adalloc.model.decision import Reason
from adalloc.model.terms import Display, Media, Rule

_MEDIA = get_args(Media)
_UNNAMED = 1 << len(_MEDIA)  # the medium of an imp that names none, which any markup suits
_NATIVE = 1 << _MEDIA.index("native")


@lru_cache(maxsize=256)
def media_bits(media: Collection[str]) -> int:
    return sum(1 << at for at, each in enumerate(_MEDIA) if each in media) if media else _UNNAMED


class Showing(NamedTuple):
    """All that decides where an ad fits. Many ads have equal ones."""

    bought: int  # the media that it states or targets, or else those that its markup is meant for
    sizes: frozenset[str]  # its own, or those that its campaign targets
    with_markup: int  # the media that can show its creative
    is_secure: bool
    assets: tuple[OwnAsset, ...]
    has_creative_id: bool  # so the exchange may hold its markup
    duration: float | None
    mimes: frozenset[str]
    attributes: frozenset[int]
    is_held_secure: bool  # what the exchange holds, if anything
    has_image: bool

    @classmethod
    def of(cls, campaign: Campaign, ad: Ad) -> "Showing":
        """The ad must be filled in."""
        outline = outline_of(ad.creative)
        markup, targeted = outline.markup, campaign.targeting.include
        bought = media_bits(targeted.get("media", markup.meant_for))
        shown_in = media_bits(markup.media) if markup.media else 0
        if ad.media:
            bought = media_bits((ad.media,)) & media_bits(targeted.get("media", _MEDIA))
            shown_in = bought if outline.is_text or shown_in & bought else 0
        return cls(
            bought=_UNNAMED | bought,
            sizes=frozenset((ad.size,) if ad.size else targeted.get("size", ())),
            with_markup=_UNNAMED | shown_in if shown_in else 0,
            is_secure=markup.is_secure if ad.secure is None else ad.secure,
            assets=markup.assets,
            has_creative_id=ad.creative_id is not None,
            duration=ad.duration or markup.duration,
            mimes=frozenset(map(str.lower, ad.mimes or markup.mimes)),
            attributes=frozenset(ad.attributes),
            is_held_secure=ad.secure is not False,
            has_image=outline.has_image,
        )

    def fit(self, offered: int, display: Display | None) -> tuple[int, Reason]:
        """The offered media that it may be shown in; or 0, and the check that took the last."""
        media = offered & self.bought
        if display and display.sizes and self.sizes:
            sized = tuple(name for name, sizes in display.sizes if not self.sizes.isdisjoint(sizes))
            media &= media_bits(sized)
        if not media:
            return 0, Reason.BLOCKED
        for rule in display.rules if display else ():
            if not self._keeps(rule):
                media &= ~media_bits((rule.medium,))
        if not media:
            return 0, Reason.NO_FIT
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
                media &= ~self.with_markup if self.is_held_secure else 0
            if display.has_http_notices or not media:
                return 0, Reason.INSECURE
        return media, Reason.SERVED

    def _keeps(self, rule: Rule) -> bool:
        """What an ad does not state, and its markup does not tell, is not held against it."""
        if self.mimes and rule.mimes and self.mimes.isdisjoint(rule.mimes):
            return False
        if seconds := self.duration:
            is_listed = not rule.durations or seconds in rule.durations
            if not (is_listed and rule.shortest <= seconds <= (rule.longest or seconds)):
                return False
        return self.attributes.isdisjoint(rule.blocked_attributes)
