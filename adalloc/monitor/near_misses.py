"""Find events that miss a target, a keyword bid or an exclusion only by how a value is written."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

from adalloc.engine.targeting import KEYWORD
from adalloc.model.campaign import Campaign
from adalloc.model.event import Attributes, attribute_text
from adalloc.text import folded, quoted

_HELD_KEPT, _SHOWN = 1000, 5

Verb = Literal["exclude", "target", "bid on"]


class _Rule(NamedTuple):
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
        self._index: dict[str, dict[str, dict[str, list[_Rule]]]] = defaultdict(dict)
        for (attribute, verb, values), ids in rules.items():
            rule = _Rule(verb, values, ids)
            for value in values:
                spellings = self._index[attribute].setdefault(folded(value), {})
                spellings.setdefault(value, []).append(rule)
        # By attribute: how many events held each list of values that has a near miss in it.
        self._held: dict[str, dict[tuple[str, ...], float]] = defaultdict(dict)

    def add(self, events: Sequence[Attributes], weight: float) -> None:
        """Each stands for `weight` events of the log."""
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
        examples: dict[_Miss, tuple[str, str, _Rule]] = {}
        for attribute, kept in self._held.items():
            for texts in sorted(kept, key=kept.__getitem__, reverse=True):
                for miss, example in dict(self._misses(attribute, texts)).items():
                    counts[miss] += kept[texts]
                    examples.setdefault(miss, example)
        worst = sorted(counts, key=lambda each: (each.verb != "exclude", -counts[each], each))
        return [_finding(each, counts[each] / events, *examples[each]) for each in worst[:_SHOWN]]

    def _is_listed(self, attribute: str, text: str) -> bool:
        return text in self._index[attribute].get(folded(text), ())

    def _spellings(self, attribute: str, text: str) -> Iterator[tuple[str, list[_Rule]]]:
        """Each value that the text nearly is or holds, with the rules that list that value."""
        for part in (text, *text.split(",")) if "," in text else (text,):
            for value, rules in self._index[attribute].get(folded(part), {}).items():
                if value != text:
                    yield value, rules

    def _misses(
        self, attribute: str, texts: tuple[str, ...]
    ) -> Iterator[tuple[_Miss, tuple[str, str, _Rule]]]:
        for text in texts:
            for value, rules in self._spellings(attribute, text):
                is_unsplit = folded(value) != folded(text)
                for rule in rules:
                    if rule.values.isdisjoint(texts):
                        yield _Miss(rule.verb, attribute, is_unsplit), (text, value, rule)


def _lists(campaign: Campaign) -> Iterator[tuple[Verb, str, Collection[str]]]:
    """Those whose values are compared as exact text."""
    lists: dict[Verb, Mapping[str, Collection[str]]] = {
        "exclude": campaign.targeting.exclude,
        "target": campaign.targeting.include,
        "bid on": {KEYWORD: campaign.keyword_bids_micros},
    }
    for verb, by_name in lists.items():
        for name, values in by_name.items():
            if values and (name != KEYWORD or campaign.keyword_match == "exact"):
                yield verb, name, values


def _finding(miss: _Miss, share: float, text: str, value: str, rule: _Rule) -> str:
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
