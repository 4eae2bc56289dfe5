"""Find targeting that can never match: an attribute, or all its values, that no event has."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from itertools import islice

from adalloc.engine.targeting import KEYWORD
from adalloc.model.arrivals import Events, Form
from adalloc.model.campaign import Campaign
from adalloc.model.event import Attributes, attribute_text
from adalloc.model.prices import has_price, without_a_price
from adalloc.monitor.near_misses import NearMisses
from adalloc.text import squashed

_NAMES_KEPT, _VALUES_KEPT, _SHOWN, _LONGEST_SHOWN = 1000, 100, 5, 60
_SURVEYED_IN_FULL, _THEN_ONE_IN = 10_000, 31


class AttributeSurvey:
    """Events that state their bids are not targeted, so it passes over them.

    Reading every event's attributes would slow a replay. So in a long log it looks only at a
    sample, once every targeted attribute has been met.
    """

    def __init__(self, campaigns: Sequence[Campaign]) -> None:
        active = [each for each in campaigns if each.status == "active"]
        self._has_prices = any(map(has_price, campaigns))
        self._unpriced = [each.id for each in active if not has_price(each)]
        self._near_misses = NearMisses(active)
        self._targeted_by: dict[str, list[str]] = defaultdict(list)
        self._unmet: dict[str, set[str]] = defaultdict(set)  # by attribute: the values wanted
        for campaign in active:
            wanted: dict[str, Iterable[str]] = dict.fromkeys(campaign.targeting.exclude, ())
            wanted |= campaign.targeting.include
            if campaign.keyword_bids_micros:
                wanted[KEYWORD] = [*wanted.get(KEYWORD, ()), *campaign.keyword_bids_micros]
            if campaign.keyword_match != "exact" or campaign.has_products:
                wanted.pop(KEYWORD, None)  # it may well win with no keyword spelt as its own is
            for name, values in wanted.items():
                self._targeted_by[name].append(campaign.id)
                self._unmet[name].update(values)
        self._events, self._targeted = 0, 0.0
        self._names: set[str] = set()
        self._values: dict[str, set[str]] = defaultdict(set)

    def add(self, events: Events) -> None:
        self._events += len(events)
        only_bids = events.columns is not None and (events.columns.form == Form.OFFERED).all()
        if only_bids or not events:
            return
        is_sampled = self._events > _SURVEYED_IN_FULL and not self._unmet
        sample = events[::_THEN_ONE_IN] if is_sampled else events
        weight = len(events) / len(sample)
        targeted = [event.attrs or {} for event in sample if event.bids is None]
        self._targeted += len(targeted) * weight
        self._near_misses.add(targeted, weight)
        if self._unmet:
            self._meet(targeted)

    def _meet(self, targeted: list[Attributes]) -> None:
        self._names.update(islice(sorted(set().union(*targeted)), _NAMES_KEPT - len(self._names)))
        for name, wanted in list(self._unmet.items()):
            held = (attrs[name] for attrs in targeted if name in attrs)
            flat = {one for each in held for one in (each if isinstance(each, tuple) else (each,))}
            values = {attribute_text(each) for each in flat if each is not None}
            if values & wanted or (values and not wanted):
                del self._unmet[name]
            else:
                kept = self._values[name]
                kept.update(islice(sorted(values), _VALUES_KEPT - len(kept)))

    @property
    def _applies(self) -> bool:
        """In a log of bids, the odd event without any is one that nobody wanted."""
        return 2 * self._targeted > self._events

    def missing(self, campaign: Campaign) -> str | None:
        """An attribute that the campaign requires and no event has."""
        absent = (name for name in self._unmet if self._applies and not self._values[name])
        return next((name for name in absent if name in campaign.targeting.include), None)

    def findings(self) -> list[str]:
        near_misses = self._near_misses.findings(self._events)
        if not self._applies:
            return near_misses
        if not self._has_prices:
            needed = "campaigns with a `cpm`, a `cpc` or keyword bids"
            return [f"events without `bids` need {needed}: none has"]
        most_wanted = sorted(self._unmet, key=lambda name: -len(self._targeted_by[name]))
        unpriced = [without_a_price(self._unpriced)] if self._unpriced else []
        return [*map(self._finding, most_wanted[:_SHOWN]), *near_misses, *unpriced]

    def _finding(self, name: str) -> str:
        first, *others = self._targeted_by[name]
        who = f"{first} and {len(others):,} more target" if others else f"{first} targets"
        if values := self._values[name]:
            wanted = self._unmet[name]
            return (
                f"no event has a value of {name!r} that {who}, like {_listed([min(wanted)])}; "
                f"the events have {_listed(_near(min(wanted), values) or values)}"
            )
        hint = "the events have no attributes"
        if near := _near(name, self._names - {name}):
            hint = f"did you mean {_listed(near)}?"
        elif self._names:
            hint = f"the events have {_listed(self._names)}"
        return f"no event has the attribute {name!r}, which {who}; {hint}"


def _near(name: str, among: set[str]) -> list[str]:
    """The best of these: the same but for case, a likely misspelling, or one within the other."""
    by_plain = {squashed(each): each for each in sorted(among)}
    plain = squashed(name)
    within = [each for each in by_plain if len(each) > 2 and (each in plain or plain in each)]
    return [by_plain[each] for each in get_close_matches(plain, by_plain, 1, 0.7) or within[:1]]


def _listed(names: Iterable[str]) -> str:
    ordered = sorted(names)
    shown = ", ".join(repr(each[:_LONGEST_SHOWN]) for each in ordered[:_SHOWN])
    return f"{shown} and others" if len(ordered) > _SHOWN else shown
