"""Find targeting that events miss: an attribute or a value that none has, or spells otherwise."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from difflib import get_close_matches
from itertools import islice
from typing import Literal, NamedTuple

from adalloc.engine.tags import KEYWORD
from adalloc.model.arrivals import Events, Form
from adalloc.model.campaign import Campaign
from adalloc.model.event import Attributes, attribute_text
from adalloc.model.prices import has_price, without_a_price
from adalloc.text import folded, quoted, squashed

_NAMES_KEPT, _VALUES_KEPT, _SHOWN, _LONGEST_SHOWN = 1000, 100, 5, 60
_SURVEYED_IN_FULL, _THEN_ONE_IN = 10_000, 31
_HELD_KEPT = 1000

Verb = Literal["exclude", "target", "bid on"]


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
        """Whether most events are targeted. In a log of bids, the odd one without any is
        unwanted."""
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


class _ValueList(NamedTuple):
    """One list of values, and all the campaigns that have that list."""

    verb: Verb
    values: frozenset[str]
    campaigns: list[str]


class _Miss(NamedTuple):
    verb: Verb
    attribute: str
    is_unsplit: bool  # the event has the value as one part of a text with commas


class NearMisses:
    def __init__(self, campaigns: Sequence[Campaign]) -> None:
        rules: dict[tuple[str, Verb, frozenset[str]], list[str]] = defaultdict(list)
        for campaign in campaigns:
            for verb, attribute, values in _lists(campaign):
                rules[attribute, verb, frozenset(values)].append(campaign.id)
        # By attribute, folded value and spelling: the rules that spell it so.
        self._index: dict[str, dict[str, dict[str, list[_ValueList]]]] = defaultdict(dict)
        for (attribute, verb, values), ids in rules.items():
            rule = _ValueList(verb, values, ids)
            for value in values:
                spellings = self._index[attribute].setdefault(folded(value), {})
                spellings.setdefault(value, []).append(rule)
        # By attribute: how many events held each list of values that has a near miss in it.
        self._held: dict[str, dict[tuple[str, ...], float]] = defaultdict(dict)

    def add(self, events: Sequence[Attributes], weight: float) -> None:
        """Count these events' near misses. Each event stands for `weight` events of the log."""
        for attribute in self._index.keys() & set().union(*events):
            kept = self._held[attribute]
            for held, count in Counter(each.get(attribute) for each in events).items():
                values = held if isinstance(held, tuple) else (held,)
                texts = tuple(attribute_text(each) for each in values if each is not None)
                near = tuple(text for text in texts if any(self._spellings(attribute, text)))
                # The other values matter only if a rule lists them, since then it does match.
                key = (
                    *near,
                    *(t for t in texts if t not in near and self._is_listed(attribute, t)),
                )
                if near and (key in kept or len(kept) < _HELD_KEPT):
                    kept[key] = kept.get(key, 0) + count * weight

    def findings(self, events: int) -> list[str]:
        """Exclusions come first, since an ad is then served where it must not be."""
        counts: dict[_Miss, float] = defaultdict(float)
        examples: dict[_Miss, tuple[str, str, _ValueList]] = {}
        for attribute, kept in self._held.items():
            for texts in sorted(kept, key=kept.__getitem__, reverse=True):
                for miss, example in dict(self._misses(attribute, texts)).items():
                    counts[miss] += kept[texts]
                    examples.setdefault(miss, example)
        worst = sorted(counts, key=lambda each: (each.verb != "exclude", -counts[each], each))
        return [_finding(each, counts[each] / events, *examples[each]) for each in worst[:_SHOWN]]

    def _is_listed(self, attribute: str, text: str) -> bool:
        return text in self._index[attribute].get(folded(text), ())

    def _spellings(self, attribute: str, text: str) -> Iterator[tuple[str, list[_ValueList]]]:
        """Each value that the text nearly is or holds, with the rules that list that value."""
        for part in (text, *text.split(",")) if "," in text else (text,):
            for value, rules in self._index[attribute].get(folded(part), {}).items():
                if value != text:
                    yield value, rules

    def _misses(
        self, attribute: str, texts: tuple[str, ...]
    ) -> Iterator[tuple[_Miss, tuple[str, str, _ValueList]]]:
        for text in texts:
            for value, rules in self._spellings(attribute, text):
                is_unsplit = folded(value) != folded(text)
                for rule in rules:
                    if rule.values.isdisjoint(texts):
                        yield _Miss(rule.verb, attribute, is_unsplit), (text, value, rule)


def _lists(campaign: Campaign) -> Iterator[tuple[Verb, str, Collection[str]]]:
    """Yield the campaign's lists of values that are compared as exact text."""
    lists: dict[Verb, Mapping[str, Collection[str]]] = {
        "exclude": campaign.targeting.exclude,
        "target": campaign.targeting.include,
        "bid on": {KEYWORD: campaign.keyword_bids_micros},
    }
    for verb, by_name in lists.items():
        for name, values in by_name.items():
            if values and (name != KEYWORD or campaign.keyword_match == "exact"):
                yield verb, name, values


def _finding(miss: _Miss, share: float, text: str, value: str, rule: _ValueList) -> str:
    first, *others = rule.campaigns
    verb = {"exclude": "excludes", "target": "targets", "bid on": "bids on"}[miss.verb]
    who = f"{first} and {len(others):,} more {miss.verb}" if others else f"{first} {verb}"
    some = "under 1%" if share < 0.01 else f"{share:.0%}"
    what = {"exclude": "an exclusion", "target": "a target", "bid on": "a bid"}[miss.verb]
    opening = f"{some} of the events miss {what} on {quoted(miss.attribute)}"
    if miss.is_unsplit:
        remedy = f"send it as a list, or read a log with --lists {miss.attribute}"
        return f"{opening} because {quoted(text)} is one value, and {who} {quoted(value)}: {remedy}"
    # Two forms of one letter look the same, so they are spelt out.
    look_alike = unicodedata.normalize("NFC", text) == unicodedata.normalize("NFC", value)
    written, wanted = (ascii(each[:60]) if look_alike else quoted(each) for each in (text, value))
    return f"{opening} only by case, spacing or Unicode form: one has {written}, and {who} {wanted}"
