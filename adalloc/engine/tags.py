"""Number the attribute values that campaigns target, and find those that an event has.

Each such value is a *tag*. So is each keyword in the form that a loose match compares.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from adalloc.compiled import compiled
from adalloc.model.arrays import NONE, Ints, starts_of
from adalloc.model.arrivals import Columns
from adalloc.model.campaign import KeywordMatch
from adalloc.model.event import Attributes, attribute_text, texts_of
from adalloc.model.lists import Lists, find_in, lists_of
from adalloc.model.names import NameIndex

KEYWORD = "keyword"
EVERY_EVENT = 0  # the tag that no value has

# Only Latin, Greek and Cyrillic accents: other scripts' marks are a part of the letter.
_IGNORED = dict.fromkeys([*range(0x300, 0x370), 0xAD, 0x200B, 0x2060, 0xFEFF])
_BETWEEN_WORDS = re.compile(r"""[\s,;:!?"“”()\[\]/-]+|\.(?!\w)""")
_MOST_WORDS = 64


class Tags:
    """Number all that is wanted before looking at events. To number more, make another from it."""

    def __init__(self, earlier: "Tags | None" = None) -> None:
        self._by_name: dict[str, dict[str, int]] = {}  # the tag of each value
        self._loose: dict[KeywordMatch, dict[str, int]] = {}  # and of each keyword's compared form
        self.count: int = 1
        if earlier:
            self._by_name = {name: dict(each) for name, each in earlier._by_name.items()}
            self._loose = {match: dict(each) for match, each in earlier._loose.items()}
            self.count = earlier.count

    def number(self, name: str, value: str, match: KeywordMatch) -> int:
        if name == KEYWORD and match != "exact":
            known, value = self._loose.setdefault(match, {}), compared_form(value, match)
        else:
            known = self._by_name.setdefault(name, {})
        tag = known.setdefault(value, self.count)
        self.count += tag == self.count
        return tag

    def of_events(self, events: Sequence[Attributes | None]) -> Lists:
        by_name, tags, starts = self._by_name, [], [0]
        is_targeted = by_name.__contains__
        for given in events:
            for name in filter(is_targeted, attrs := given or {}):
                known, held = by_name[name], attrs[name]
                for value in held if isinstance(held, tuple) else (held,):
                    if type(value) is str:
                        tags.append(known.get(value, NONE))
                    elif value is not None:
                        tags.append(known.get(attribute_text(value), NONE))
            if self._loose and KEYWORD in attrs:
                tags += self._loose_tags(texts_of(attrs[KEYWORD]))
            starts.append(len(tags))
        return Lists(np.array(starts), np.array(tags, np.int64))

    def of_columns(self, columns: Columns) -> Lists:
        """As `of_events`, if every campaign matches its keywords exactly."""
        names, values, tags = self._lookup
        pairs = names.find(columns.attr_names), values.find(columns.attr_values)
        found, starts = _tags_of(*pairs, *tags), columns.attr_starts
        # Each clause looks through all of an event's tags, and most of a bid request's are NONE.
        if np.count_nonzero(is_targeted := found != NONE) < len(found):
            found, starts = found[is_targeted], starts_of(is_targeted)[starts]
        return Lists(starts, found)

    def _loose_tags(self, keywords: Sequence[str]) -> set[int]:
        normalized, phrases = self._loose.get("normalized", {}), self._loose.get("phrase", {})
        found = {normalized.get(compared_form(each, "normalized")) for each in keywords}
        for each in keywords:
            found.update(map(phrases.get, phrases_in(each, self._longest_phrase)))
        return {each for each in found if each is not None}

    @cached_property
    def _longest_phrase(self) -> int:
        return max(map(len, self._loose.get("phrase", ())), default=0)

    @cached_property
    def _lookup(self) -> tuple[NameIndex, NameIndex, tuple[Lists, Ints]]:
        """By value: the attributes that are targeted with it, and beside those their tags."""
        by_value: dict[str, dict[int, int]] = defaultdict(dict)
        for name, tags in enumerate(self._by_name.values()):
            for value, tag in tags.items():
                by_value[value][name] = tag
        names = lists_of([list(each) for each in by_value.values()])
        beside = lists_of([list(each.values()) for each in by_value.values()]).items
        return NameIndex(list(self._by_name)), NameIndex(list(by_value)), (names, beside)


@compiled
def _tags_of(name: Ints, value: Ints, names_by_value: Lists, beside: Ints) -> Ints:
    tags = np.full(len(name), NONE)
    for at in range(len(name)):
        found = NONE if value[at] == NONE else find_in(names_by_value, value[at], name[at])
        if found != NONE:
            tags[at] = beside[found]
    return tags


def compared_form(keyword: str, match: KeywordMatch) -> str:
    """The form in which a keyword is compared, for a campaign that matches in this way."""
    if match == "exact":
        return keyword
    return "".join(_plain(keyword).split()) if match == "normalized" else " ".join(_words(keyword))


def phrases_in(text: str, longest: int) -> Iterator[str]:
    """Each run of whole words with at most so many characters, in its compared form."""
    words = _words(text)[:_MOST_WORDS]
    for first in range(len(words)):
        for end in range(first + 1, len(words) + 1):
            if len(phrase := " ".join(words[first:end])) > longest:
                break
            yield phrase


def _plain(text: str) -> str:
    folded = unicodedata.normalize("NFKD", text).casefold()
    return unicodedata.normalize("NFKD", folded).translate(_IGNORED)


def _words(text: str) -> list[str]:
    return list(filter(None, _BETWEEN_WORDS.split(_plain(text))))
