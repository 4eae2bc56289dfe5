"""Find the campaigns whose targeting matches an event's attributes, through an inverted index.

Each attribute value that some campaign mentions is a tag. A campaign is filed under the tags
of its most selective requirement, so an event looks only at campaigns that it has a chance with.
Those that require nothing are filed under a tag that every event has.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from adalloc.compiled import compiled, compiled_in_place
from adalloc.model.arrays import Flags, Ints, starts_of
from adalloc.model.arrivals import Columns
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import NONE
from adalloc.model.event import Attributes, attribute_text
from adalloc.model.money import per_impression
from adalloc.model.names import NameIndex

KEYWORD = "keyword"
_EVERY_EVENT = 0
_SHORT_LIST = 8


class Lists(NamedTuple):
    """List i is items[starts[i]:starts[i + 1]]."""

    starts: Ints
    items: Ints


class _Tables(NamedTuple):
    filed: Lists  # by tag: campaigns
    first_clause: Ints  # by campaign
    clauses: Lists  # by clause: sorted tags
    required: Flags  # by clause: whether an event must have one of its tags, or none
    keywords: Lists  # by campaign: sorted tags
    keyword_price: Ints  # beside keywords.items
    price: Ints  # by campaign: from its CPM or CPC, or NONE


class TargetingIndex:
    def __init__(self, campaigns: Sequence[Campaign]) -> None:
        self._by_name: dict[str, dict[str, int]] = {}  # the tag of each value
        self._tags = 1  # how many there are, with _EVERY_EVENT
        wanted = [self._clauses(each.targeting.include) for each in campaigns]
        unwanted = [self._clauses(each.targeting.exclude) for each in campaigns]
        keywords = [
            sorted((self._tag(KEYWORD, word), bid) for word, bid in c.keyword_bids_micros.items())
            for c in campaigns
        ]
        words = [[tag for tag, _ in bids] for bids in keywords]
        prices = list(map(_price, campaigns))
        # Without a price, a campaign needs one of its keywords; with neither it never matches.
        needs = [
            clauses if price != NONE else [*clauses, own_words]
            for price, clauses, own_words in zip(prices, wanted, words, strict=True)
        ]
        filed, under = self._file(needs)
        # Whichever event finds a campaign has met the clause that it is filed under.
        rest = [
            [each for each in yes if each is not met]
            for yes, met in zip(wanted, under, strict=True)
        ]
        both = list(zip(rest, unwanted, strict=True))
        self._tables = _Tables(
            filed=filed,
            first_clause=starts_of(np.array([len(yes) + len(no) for yes, no in both], np.int64)),
            clauses=_lists([clause for yes, no in both for clause in yes + no]),
            required=np.array(
                [at < len(yes) for yes, no in both for at in range(len(yes) + len(no))], np.bool_
            ),
            keywords=_lists(words),
            keyword_price=_lists([[bid for _, bid in bids] for bids in keywords]).items,
            price=np.array(prices, np.int64),
        )

    def match(self, events: Sequence[Attributes | None]) -> tuple[Ints, Ints, Ints]:
        """How many campaigns match each event, then the campaigns and their prices, end to end."""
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
            starts.append(len(tags))
        return _match(self._tables, Lists(np.array(starts), np.array(tags, np.int64)))

    def match_columns(self, columns: Columns) -> tuple[Ints, Ints, Ints]:
        """As `match`."""
        names, values, tags = self._lookup
        pairs = names.find(columns.attr_names), values.find(columns.attr_values)
        return _match(self._tables, Lists(columns.attr_starts, _tags_of(*pairs, *tags)))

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

    def _tag(self, name: str, value: str) -> int:
        tag = self._by_name.setdefault(name, {}).setdefault(value, self._tags)
        self._tags += tag == self._tags
        return tag

    def _clauses(self, lists: dict[str, tuple[str, ...]]) -> list[list[int]]:
        return [sorted({self._tag(name, each) for each in lists[name]}) for name in lists]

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


def _price(campaign: Campaign) -> int:
    if campaign.cpm_micros is not None:
        return per_impression(campaign.cpm_micros)
    return NONE if campaign.cpc_micros is None else campaign.cpc_micros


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
    filed, count = np.append(np.diff(tables.filed.starts), 0), len(events.starts) - 1
    most = min(filed[events.items].sum() + count * filed[_EVERY_EVENT], count * len(tables.price))
    sizes, campaign, price = np.zeros(count, np.int64), *np.empty((2, most), np.int64)
    found = _fill(tables, events, np.full(len(tables.price), NONE), sizes, campaign, price)
    return sizes, campaign[:found].copy(), price[:found].copy()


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
                    price = _price_if_wanted(tables, campaign, events.items[first:end])
                    if price != NONE:
                        campaigns[found], prices[found] = campaign, price
                        sizes[event] += 1
                        found += 1
    return found


@compiled_in_place
def _price_if_wanted(tables: _Tables, campaign: int, tags: Ints) -> int:
    for clause in range(tables.first_clause[campaign], tables.first_clause[campaign + 1]):
        if _has_any(tables.clauses, clause, tags) != tables.required[clause]:
            return NONE
    price = NONE
    if tables.keywords.starts[campaign] < tables.keywords.starts[campaign + 1]:
        for tag in tags:
            at = _find(tables.keywords, campaign, tag)
            if at != NONE:
                price = max(price, tables.keyword_price[at])
    return int(tables.price[campaign]) if price == NONE else price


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
