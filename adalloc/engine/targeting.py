"""Find the campaigns whose targeting matches an event's attributes, through an inverted index.

Each attribute value that some campaign mentions is a tag. A campaign is filed under the tags
of its most selective requirement, so an event looks only at campaigns that it has a chance with.
Those that require nothing are filed under a tag that every event has.
"""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from adalloc.compiled import compiled, compiled_in_place
from adalloc.model.arrays import Flags, Ints, starts_of
from adalloc.model.arrivals import Columns
from adalloc.model.campaign import Campaign, KeywordMatch
from adalloc.model.catalog import NONE
from adalloc.model.event import Attributes, attribute_text, texts_of
from adalloc.model.names import NameIndex
from adalloc.model.prices import own_price

KEYWORD = "keyword"
_EVERY_EVENT = 0
_SHORT_LIST = 8
UNPRICED = -2  # in place of a price: it matches, but only its ads have bids
_UNWANTED = -3


# Only Latin, Greek and Cyrillic accents: other scripts' marks are a part of the letter.
_IGNORED = dict.fromkeys([*range(0x300, 0x370), 0xAD, 0x200B, 0x2060, 0xFEFF])
_BETWEEN_WORDS = re.compile(r"""[\s,;:!?"“”()\[\]/-]+|\.(?!\w)""")
_MOST_WORDS = 64


class Lists(NamedTuple):
    """List i is items[starts[i]:starts[i + 1]]."""

    starts: Ints
    items: Ints


class _Tables(NamedTuple):
    filed: Lists  # by tag: campaigns
    first_clause: Ints  # by campaign
    clauses: Lists  # by clause: sorted tags
    required: Flags  # by clause: whether an event must have one of its tags, or none
    is_filed: Flags  # by clause: whether its campaign is filed under it
    keywords: Lists  # by campaign: sorted tags
    keyword_price: Ints  # beside keywords.items
    price: Ints  # by campaign: without a keyword, or NONE if it needs one


class TargetingIndex:
    def __init__(self, campaigns: Sequence[Campaign]) -> None:
        self._by_name: dict[str, dict[str, int]] = {}  # the tag of each value
        self._tags = 1  # how many there are, with _EVERY_EVENT
        self._loose: dict[KeywordMatch, dict[str, int]] = {}  # and of each keyword's compared form
        wanted = [self._clauses(each.targeting.include, each) for each in campaigns]
        unwanted = [self._clauses(each.targeting.exclude, each) for each in campaigns]
        keywords = list(map(self._keyword_bids, campaigns))
        self._longest_phrase = max(map(len, self._loose.get("phrase", ())), default=0)
        self._own_price = np.array(list(map(_price, campaigns)), np.int64)
        # A product is shown unproposed only for its campaign's keywords or targeting.
        prices = [
            NONE if _has_only_products(each) and (bids or not clauses) else price
            for each, bids, clauses, price in zip(
                campaigns, keywords, wanted, self._own_price.tolist(), strict=True
            )
        ]
        # Without a price, a campaign needs one of its keywords; with neither it never matches.
        needs = [
            clauses if price != NONE else [*clauses, list(bids)]
            for price, clauses, bids in zip(prices, wanted, keywords, strict=True)
        ]
        filed, under = self._file(needs)
        both = list(zip(wanted, unwanted, under, strict=True))
        self._tables = _Tables(
            filed=filed,
            first_clause=starts_of(np.array([len(yes + no) for yes, no, _ in both], np.int64)),
            clauses=_lists([clause for yes, no, _ in both for clause in yes + no]),
            required=np.array(
                [at < len(yes) for yes, no, _ in both for at in range(len(yes + no))], np.bool_
            ),
            is_filed=np.array(
                [each is met for yes, no, met in both for each in yes + no], np.bool_
            ),
            keywords=_lists([list(bids) for bids in keywords]),
            keyword_price=_lists([list(bids.values()) for bids in keywords]).items,
            price=np.array(prices, np.int64),
        )

    def revised(self, edits: Mapping[int, tuple[Campaign, Campaign]]) -> "TargetingIndex | None":
        """With the new prices of some campaigns, given as they were and are. None if it takes
        more."""
        if any(_filed_by(old) != _filed_by(new) for old, new in edits.values()):
            return None
        index, price = copy(self), self._tables.price.copy()
        index._own_price, index._tables = self._own_price.copy(), self._tables._replace(price=price)
        for at, (_, new) in edits.items():
            index._own_price[at] = _price(new)
            price[at] = NONE if price[at] == NONE else _price(new)
        return index

    def match(self, events: Sequence[Attributes | None]) -> tuple[Ints, Ints, Ints]:
        """How many campaigns match each event, then the campaigns and their prices, end to end."""
        return _match(self._tables, self._tags_in(events))

    def check(
        self, events: Sequence[Attributes | None], event: Ints, campaign: Ints
    ) -> tuple[Ints, Flags]:
        """For pairs that were not found by the index: the price, or NONE unless the campaign's
        targeting matches; and whether one of its keywords gave that price."""
        by_keyword = np.empty(len(event), np.int64)
        _check(self._tables, self._tags_in(events), event, campaign, by_keyword)
        price = np.where(
            by_keyword == NONE, self._own_price[campaign], np.maximum(by_keyword, NONE)
        )
        return price, by_keyword >= 0

    def _tags_in(self, events: Sequence[Attributes | None]) -> Lists:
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

    def _loose_tags(self, keywords: Sequence[str]) -> set[int]:
        normalized, phrases = self._loose.get("normalized", {}), self._loose.get("phrase", {})
        found = {normalized.get(compared_form(each, "normalized")) for each in keywords}
        for each in keywords:
            found.update(map(phrases.get, phrases_in(each, self._longest_phrase)))
        return {each for each in found if each is not None}

    def match_columns(self, columns: Columns) -> tuple[Ints, Ints, Ints]:
        """As `match`, if every campaign matches its keywords exactly."""
        names, values, tags = self._lookup
        pairs = names.find(columns.attr_names), values.find(columns.attr_values)
        found, starts = _tags_of(*pairs, *tags), columns.attr_starts
        # Each clause looks through all of an event's tags, and most of a bid request's are NONE.
        if np.count_nonzero(is_targeted := found != NONE) < len(found):
            found, starts = found[is_targeted], starts_of(is_targeted)[starts]
        return _match(self._tables, Lists(starts, found))

    @cached_property
    def _lookup(self) -> tuple[NameIndex, NameIndex, tuple[Lists, Ints]]:
        """By value: the attributes that are targeted with it, and beside those their tags."""
        by_value: dict[str, dict[int, int]] = defaultdict(dict)
        for name, tags in enumerate(self._by_name.values()):
            for value, tag in tags.items():
                by_value[value][name] = tag
        names = _lists([list(each) for each in by_value.values()])
        beside = _lists([list(each.values()) for each in by_value.values()]).items
        return NameIndex(list(self._by_name)), NameIndex(list(by_value)), (names, beside)

    def _tag(self, name: str, value: str, match: KeywordMatch) -> int:
        if name == KEYWORD and match != "exact":
            known, value = self._loose.setdefault(match, {}), compared_form(value, match)
        else:
            known = self._by_name.setdefault(name, {})
        tag = known.setdefault(value, self._tags)
        self._tags += tag == self._tags
        return tag

    def _clauses(self, lists: dict[str, tuple[str, ...]], campaign: Campaign) -> list[list[int]]:
        match = campaign.keyword_match
        return [sorted({self._tag(name, each, match) for each in lists[name]}) for name in lists]

    def _keyword_bids(self, campaign: Campaign) -> dict[int, int]:
        """In the order of their tags. Of two keywords that compare as one, the higher bid
        counts."""
        bids = campaign.keyword_bids_micros.items()
        return dict(sorted((self._tag(KEYWORD, w, campaign.keyword_match), bid) for w, bid in bids))

    def _file(self, needs: list[list[list[int]]]) -> tuple[Lists, list[list[int] | None]]:
        """Also returns the clause that each campaign is filed under."""
        # A value that many campaigns ask for is likely to be one that many events have.
        demand = Counter(tag for clauses in needs for clause in clauses for tag in clause)
        filed: list[list[int]] = [[] for _ in range(self._tags)]
        under = [
            min(clauses, key=lambda c: sum(map(demand.__getitem__, c)), default=None)
            for clauses in needs
        ]
        for campaign, rarest in enumerate(under):
            for tag in [_EVERY_EVENT] if rarest is None else rarest:
                filed[tag].append(campaign)
        return _lists(filed), under


def _filed_by(campaign: Campaign) -> tuple[object, ...]:
    """All that the index has of a campaign, but for the amount of its price."""
    keywords = campaign.keyword_bids_micros, campaign.keyword_match
    return campaign.targeting, *keywords, _has_only_products(campaign), _price(campaign) == NONE


def _price(campaign: Campaign) -> int:
    if (price := own_price(campaign)) is not None:
        return price
    return UNPRICED if campaign.has_ad_bids else NONE


def _has_only_products(campaign: Campaign) -> bool:
    return campaign.has_products and all(each.product for each in campaign.ads)


def _lists(lists: list[list[int]]) -> Lists:
    sizes = np.array([len(each) for each in lists], np.int64)
    return Lists(starts_of(sizes), np.fromiter(chain.from_iterable(lists), np.int64))


@compiled
def _tags_of(name: Ints, value: Ints, names_by_value: Lists, beside: Ints) -> Ints:
    tags = np.full(len(name), NONE)
    for at in range(len(name)):
        found = NONE if value[at] == NONE else _find(names_by_value, value[at], name[at])
        if found != NONE:
            tags[at] = beside[found]
    return tags


def _match(tables: _Tables, events: Lists) -> tuple[Ints, Ints, Ints]:
    count = len(events.starts) - 1
    most = min(_filed_under(tables.filed.starts, events.items, count), count * len(tables.price))
    sizes, campaign, price = np.zeros(count, np.int64), *np.empty((2, most), np.int64)
    found = _fill(tables, events, np.full(len(tables.price), NONE), sizes, campaign, price)
    return sizes, campaign[:found].copy(), price[:found].copy()


@compiled_in_place
def _filed_under(starts: Ints, tags: Ints, events: int) -> int:
    """How many campaigns these events will look at."""
    filed = events * (starts[_EVERY_EVENT + 1] - starts[_EVERY_EVENT])
    for tag in tags:
        if tag != NONE:
            filed += starts[tag + 1] - starts[tag]
    return int(filed)


@compiled_in_place
def _fill(
    tables: _Tables, events: Lists, last_tried: Ints, sizes: Ints, campaigns: Ints, prices: Ints
) -> int:
    found = 0
    for event in range(len(sizes)):
        first, end = events.starts[event], events.starts[event + 1]
        for place in range(first - 1, end):
            tag = events.items[place] if place >= first else _EVERY_EVENT
            if tag == NONE:
                continue
            for at in range(tables.filed.starts[tag], tables.filed.starts[tag + 1]):
                campaign = tables.filed.items[at]
                if last_tried[campaign] != event:
                    last_tried[campaign] = event
                    price = _keyword_price(tables, campaign, events.items[first:end], True)
                    price = tables.price[campaign] if price == NONE else price
                    if price != NONE and price != _UNWANTED:
                        campaigns[found], prices[found] = campaign, price
                        sizes[event] += 1
                        found += 1
    return found


@compiled_in_place
def _check(tables: _Tables, events: Lists, event: Ints, campaign: Ints, prices: Ints) -> None:
    for at in range(len(event)):
        tags = events.items[events.starts[event[at]] : events.starts[event[at] + 1]]
        prices[at] = _keyword_price(tables, campaign[at], tags, False)


@compiled_in_place
def _keyword_price(tables: _Tables, campaign: int, tags: Ints, was_found: bool) -> int:
    """NONE if it has no bid for a keyword; or _UNWANTED, if its targeting does not match."""
    for clause in range(tables.first_clause[campaign], tables.first_clause[campaign + 1]):
        is_met = was_found and tables.is_filed[clause]
        if not is_met and _has_any(tables.clauses, clause, tags) != tables.required[clause]:
            return _UNWANTED
    price = NONE
    if tables.keywords.starts[campaign] < tables.keywords.starts[campaign + 1]:
        for tag in tags:
            at = _find(tables.keywords, campaign, tag)
            if at != NONE:
                price = max(price, tables.keyword_price[at])
    return price


@compiled_in_place
def _has_any(lists: Lists, index: int, tags: Ints) -> bool:
    first, end, found = lists.starts[index], lists.starts[index + 1], False
    for tag in tags:
        if end - first > _SHORT_LIST:
            found |= _find(lists, index, tag) != NONE
            continue
        for at in range(first, end):  # with no branch to mispredict
            found |= lists.items[at] == tag
    return found


@compiled_in_place
def _find(lists: Lists, index: int, item: int) -> int:
    """Where an item stands in `lists.items`, searching only the sorted list `index`; or NONE."""
    low, high = int(lists.starts[index]), int(lists.starts[index + 1])
    while low < high:
        middle = (low + high) // 2
        if lists.items[middle] == item:
            return middle
        low, high = (middle + 1, high) if lists.items[middle] < item else (low, middle)
    return NONE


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
